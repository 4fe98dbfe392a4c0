// Command service answers HTTP requests with the predictions of a saved regression. See docs/guides/service.md.
//
//	go run ./docs/guides/service PREDICTOR ADDRESS
//
// POST /predict takes a CSV table with a header, and answers with a JSON list of one number for each row.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
	"time"

	"github.com/nysstream/nysstream/approx/learn"
	"github.com/nysstream/nysstream/kernelgen/dataset"
	"github.com/nysstream/nysstream/pass"
)

const (
	memoryLimit  = 256 << 20 // bytes
	maxCalls     = 8         // that read and predict at the same time
	maxBodyBytes = 1 << 20
	maxRows      = 100_000 // of a request, since a compressed body can hold many
	readTimeout  = 30 * time.Second
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: service PREDICTOR ADDRESS")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

// run serves until the process is interrupted.
func run(folder, address string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	debug.SetMemoryLimit(memoryLimit)
	workspace := pass.NewWorkspace(pass.Resources{
		Memory: memoryLimit, Threads: 1,
		Warn: func(message string) { log.Print(message) },
	})
	predictor, err := learn.Load(ctx, workspace, folder)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, predictor.Close()) }()
	if predictor.Task != learn.Regress || len(predictor.Targets) > 1 {
		return fmt.Errorf("%s is not a regression of one target, which this service needs", folder)
	}

	routes := http.NewServeMux()
	routes.Handle("POST /predict", &service{predictor: predictor, slots: make(chan struct{}, maxCalls)})
	return serve(ctx, address, routes)
}

// serve answers requests until ctx ends, and then waits for those that are under way.
func serve(ctx context.Context, address string, handler http.Handler) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	log.Print("listening on ", listener.Addr())
	server := &http.Server{Handler: handler, ReadTimeout: readTimeout}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	return errors.Join(err, server.Shutdown(context.WithoutCancel(ctx)))
}

type service struct {
	predictor *learn.Predictor
	slots     chan struct{} // holds an element for each call that is predicting
}

func (s *service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-r.Context().Done():
		return
	}
	values, err := s.predict(r.Context(), http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if err != nil {
		http.Error(w, err.Error(), statusOf(err))
		return
	}
	w.Header().Set("Content-Type", "application/json")
	if err := json.NewEncoder(w).Encode(values); err != nil {
		log.Print(err)
	}
}

// predict reads the rows of body as the training file was read, and returns a number for each.
func (s *service) predict(ctx context.Context, body io.Reader) (values []float64, err error) {
	schema := s.predictor.Points().Schema()
	rows, err := dataset.NewReader(ctx, body, "request", dataset.Options{
		Schema: &schema, Threads: 1, Memory: memoryLimit / maxCalls,
	})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	_, err = s.predictor.Predict(ctx, rows, func(run learn.Predictions) error {
		for i := range run.Lines {
			values = append(values, run.Values.At(i, 0))
		}
		if len(values) > maxRows {
			return fmt.Errorf("the request has more than %d rows: send them in parts", maxRows)
		}
		return nil
	})
	return values, err
}

// statusOf tells a lack of memory, which is the server's fault, from a fault in the rows.
func statusOf(err error) int {
	if _, isFull := errors.AsType[*pass.MemoryError](err); isFull {
		return http.StatusServiceUnavailable
	}
	return http.StatusBadRequest
}
