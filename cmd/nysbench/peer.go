package main

import (
	"bytes"
	"cmp"
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os/exec"
	"slices"
	"strings"
)

//go:embed peers/*.py
var peerScripts embed.FS

// peerSettings is a script's argument. Each reads the fields that it needs.
type peerSettings struct {
	Data      string  `json:"data"`
	Dir       string  `json:"dir"`
	Landmarks string  `json:"landmarks"`
	Operand   string  `json:"operand"`
	Out       string  `json:"out"`
	Alpha     float64 `json:"alpha"`
	Rows      int     `json:"rows"`
	Columns   int     `json:"columns"`
	Test      string  `json:"test"`
	Label     string  `json:"label"`
	Classify  bool    `json:"classify"`
	Rounds    int     `json:"rounds"`
	Pause     float64 `json:"pause"` // seconds of rest after each run
}

// interpreter runs the peers.
type interpreter struct {
	path  string
	env   []string
	pause float64
}

// peer is a running script that waits for requests. See peers/common.py for the protocol.
type peer struct {
	name    string
	cmd     *exec.Cmd
	in      io.Writer
	out     *json.Decoder
	log     bytes.Buffer
	release context.CancelFunc
}

// start returns once the script is ready, so that its preparations overlap no measurement.
func (py interpreter) start(ctx context.Context, name string, s peerSettings) (*peer, error) {
	var script []byte
	for _, file := range []string{"common", name} {
		text, err := peerScripts.ReadFile("peers/" + file + ".py")
		if err != nil {
			return nil, err
		}
		script = append(script, text...)
	}
	s.Pause = py.pause
	settings, err := json.Marshal(s)
	if err != nil {
		return nil, err
	}
	p := &peer{name: name}
	ctx, p.release = context.WithCancel(ctx)
	p.cmd = childCommand(ctx, py.path, "-c", string(script), string(settings))
	p.cmd.Env, p.cmd.Stderr = py.env, &p.log
	in, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := cmp.Or(inErr, outErr, p.cmd.Start()); err != nil {
		p.stop()
		return nil, fmt.Errorf("%w: name a Python that has scikit-learn with --python", err)
	}
	p.in, p.out = in, json.NewDecoder(out)
	if err := p.out.Decode(&struct{}{}); err != nil {
		return nil, p.failure(err)
	}
	return p, nil
}

// stop ends the script. It may be called twice.
func (p *peer) stop() {
	p.release()
	_ = p.cmd.Wait() // it was killed
}

func (p *peer) failure(err error) error {
	p.stop()
	return fmt.Errorf("the peer %s.py gave no answer (%w; %v): %s",
		p.name, err, p.cmd.ProcessState, lastLines(p.log.String()))
}

func askPeer[T any](p *peer, request string) (answer T, err error) {
	if _, err := fmt.Fprintln(p.in, request); err != nil {
		return answer, p.failure(err)
	}
	if err := p.out.Decode(&answer); err != nil {
		return answer, p.failure(err)
	}
	return answer, nil
}

// fastest makes a request whose steps are different ways to do one job, and returns the quickest.
func (p *peer) fastest(request string) (trial, error) {
	ways, err := askPeer[map[string]trial](p, request)
	if err != nil {
		return trial{}, err
	}
	if len(ways) == 0 {
		return trial{}, fmt.Errorf("the peer %s.py timed nothing", p.name)
	}
	name := slices.MinFunc(slices.Sorted(maps.Keys(ways)), func(a, b string) int {
		return cmp.Compare(ways[a].Seconds, ways[b].Seconds)
	})
	best := ways[name]
	if len(ways) > 1 {
		best.Way = name
	}
	return best, nil
}

// lastLines keeps the end of a failed child's messages.
func lastLines(log string) string {
	lines := strings.Split(strings.TrimSpace(log), "\n")
	return strings.Join(lines[max(0, len(lines)-6):], "\n")
}
