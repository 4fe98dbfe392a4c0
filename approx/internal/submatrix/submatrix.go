// Package submatrix gives a part of a source, on which a job can be rehearsed.
package submatrix

import (
	"context"

	"github.com/nysstream/nysstream/pass"
)

// Leading returns the first size rows and columns of a matrix.
func Leading(s pass.Source, size int) pass.Source { return leading{s, size} }

type leading struct {
	pass.Source
	size int
}

func (l leading) Info() pass.Info {
	info := l.Source.Info()
	if info.Size != l.size {
		info.Size, info.SquaredNorm, info.Ordering, info.Far = l.size, 0, nil, nil
	}
	return info
}

func (l leading) Diagonal(ctx context.Context) ([]float64, error) {
	diagonal, err := l.Source.Diagonal(ctx)
	if err != nil {
		return nil, err
	}
	return diagonal[:l.size], nil
}
