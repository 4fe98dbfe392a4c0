package dataset

import (
	"context"
	"io"
)

const (
	pumpBuffers = 4
	pumpBytes   = 128 << 10
)

// A pump reads ahead on another goroutine. That overlaps decompression with parsing, and lets Read give up when the
// context ends although the source blocks.
type pump struct {
	ctx        context.Context
	full       chan piece
	free       chan []byte
	current    piece
	handedOver int // bytes of current
}

type piece struct {
	data []byte
	err  error
}

func newPump(ctx context.Context) *pump {
	p := &pump{ctx: ctx, full: make(chan piece, pumpBuffers), free: make(chan []byte, pumpBuffers)}
	for range pumpBuffers {
		p.free <- nil
	}
	return p
}

// run reads src until it fails or the context ends.
func (p *pump) run(src io.Reader) {
	for p.ctx.Err() == nil {
		select {
		case buf := <-p.free:
			if buf == nil {
				buf = make([]byte, pumpBytes)
			}
			n, err := src.Read(buf[:cap(buf)])
			p.full <- piece{buf[:n], err} // has room for every buffer
			if err != nil {
				return
			}
		case <-p.ctx.Done():
		}
	}
}

func (p *pump) Read(dst []byte) (int, error) {
	for p.handedOver == len(p.current.data) {
		if p.current.err != nil {
			return 0, p.current.err
		}
		if p.current.data != nil {
			p.free <- p.current.data
		}
		p.handedOver = 0
		select {
		case p.current = <-p.full:
		case <-p.ctx.Done():
			p.current = piece{err: p.ctx.Err()}
		}
	}
	n := copy(dst, p.current.data[p.handedOver:])
	p.handedOver += n
	return n, nil
}
