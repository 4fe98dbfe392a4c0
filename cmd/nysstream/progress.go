package main

import (
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	"github.com/cheggaaa/pb/v3"
	"github.com/dustin/go-humanize"
	"golang.org/x/term"

	"github.com/nysstream/nysstream/pass"
)

const (
	redrawEvery = 100 * time.Millisecond
	// Without a terminal, long work gets a line this often, and only the first few short pieces get one at all.
	plainEvery = 30 * time.Second
	plainLines = 8
)

// progress shows a bar on a terminal, and a few plain lines elsewhere.
type progress struct {
	mu    sync.Mutex
	out   io.Writer
	quiet bool
	width int // of the terminal, or 0

	name         string
	start, shown time.Time
	drawn        bool
	finished     int
	active       time.Time // of the last report or line
	stopped      bool
}

func newProgress(out io.Writer, quiet bool) *progress {
	p := &progress{out: out, quiet: quiet}
	if f, ok := out.(*os.File); ok && term.IsTerminal(int(f.Fd())) && os.Getenv("TERM") != "dumb" {
		if p.width, _, _ = term.GetSize(int(f.Fd())); p.width <= 0 {
			p.width = 80
		}
		p.active = time.Now()
		if !quiet {
			time.AfterFunc(time.Second, p.tick)
		}
	}
	return p
}

// tick shows that the program is alive while it reads, or computes between passes, where nothing counts the work.
func (p *progress) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stopped {
		return
	}
	if idle := time.Since(p.active); idle >= time.Second && p.name == "" {
		fmt.Fprintf(p.out, "\r%-*.*s", p.width-1, p.width-1, "working, "+idle.Round(time.Second).String())
		p.drawn = true
	}
	time.AfterFunc(time.Second/4, p.tick)
}

func (p *progress) report(r pass.Progress) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.quiet || r.Total == 0 {
		return
	}
	now := time.Now()
	p.active = now
	if r.Name != p.name || r.Done == 0 {
		p.name, p.start, p.shown = r.Name, now, now
	}
	elapsed := now.Sub(p.start)
	switch {
	case r.Done >= r.Total:
		p.erase()
		p.finished++
		if p.finished <= plainLines || elapsed > 5*time.Second {
			fmt.Fprintf(p.out, "%s: done in %s\n", r.Name, seconds(elapsed.Seconds()))
		}
		p.name = ""
	case r.Done == 0:
	case p.width > 0 && now.Sub(p.shown) >= redrawEvery:
		fmt.Fprint(p.out, "\r"+barLine(r, elapsed, p.width-1))
		p.shown, p.drawn = now, true
	case p.width == 0 && now.Sub(p.shown) >= plainEvery:
		fmt.Fprintf(p.out, "%s: %s\n", r.Name, status(r, elapsed))
		p.shown = now
	}
}

func status(r pass.Progress, elapsed time.Duration) string {
	rate := float64(r.Done) / elapsed.Seconds()
	value, prefix := humanize.ComputeSI(rate)
	left := time.Duration(float64(r.Total-r.Done) / rate * float64(time.Second))
	return fmt.Sprintf("%3.0f%%  %.0f%s entries/s  %s left",
		100*float64(r.Done)/float64(r.Total), value, prefix, left.Round(time.Second))
}

const barTemplate = `{{string . "name"}} {{bar . "[" "=" ">" " " "]"}} {{string . "status"}}`

// barLine fills exactly width columns.
func barLine(r pass.Progress, elapsed time.Duration, width int) string {
	const statusWidth, leastBar = 36, 14
	if width <= statusWidth+leastBar {
		return fmt.Sprintf("%-*.*s", width, width, status(r, elapsed))
	}
	return pb.New64(r.Total).SetCurrent(r.Done).SetWidth(width).SetTemplateString(barTemplate).
		Set("name", pb.StripString(r.Name, width-statusWidth-leastBar)).
		Set("status", fmt.Sprintf("%-*s", statusWidth, status(r, elapsed))).String()
}

func (p *progress) erase() {
	if p.drawn {
		fmt.Fprintf(p.out, "\r%*s\r", p.width-1, "")
		p.drawn = false
	}
}

// stop takes the bar off the screen, and keeps tick from drawing again. It does nothing for nil.
func (p *progress) stop() {
	if p != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.erase()
		p.stopped = true
	}
}

// results is standard output, which may share the screen with the bar.
type results struct {
	io.Writer
	progress *progress
}

func (r results) Write(b []byte) (int, error) {
	r.progress.stop()
	return r.Writer.Write(b)
}

func (p *progress) println(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
	p.active = time.Now()
	fmt.Fprintln(p.out, line)
}
