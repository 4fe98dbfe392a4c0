package exact

import (
	"context"
	"errors"
	"fmt"

	"github.com/nysstream/nysstream/approx"
	"github.com/nysstream/nysstream/internal/linalg"
	"github.com/nysstream/nysstream/internal/problem"
	"github.com/nysstream/nysstream/internal/tall"
	"github.com/nysstream/nysstream/pass"
)

// Multiply returns K·v, in one pass. It is as precise as the source's tolerance. The caller closes the result.
func Multiply(ctx context.Context, e *pass.Engine, v *pass.Tall) (*pass.Tall, error) {
	if err := checkOperand(ctx, e, v); err != nil {
		return nil, err
	}
	product := pass.NewProduct("K·V", v)
	if err := e.Run(ctx, product); err != nil {
		return nil, err
	}
	return product.Result(), nil
}

func checkSource(e *pass.Engine) error {
	if e.Source().Info().Size < 1 {
		return errors.New("the source is nil or empty: it needs at least one row")
	}
	return nil
}

// checkOperand refuses a matrix that has not one finite row for each row of K.
func checkOperand(ctx context.Context, e *pass.Engine, v *pass.Tall) error {
	if err := checkSource(e); err != nil {
		return err
	}
	if size := e.Source().Info().Size; v.Rows() != size || v.Cols() == 0 {
		return fmt.Errorf("the operand is %d×%d, and needs K's %d rows and at least one column", v.Rows(), v.Cols(), size)
	}
	return tall.Sweep(ctx, func(first int, panels []linalg.Mat) error {
		for i := range panels[0].Rows {
			if !linalg.Finite(panels[0].RowRange(i, i+1)) {
				return fmt.Errorf("row %d of the operand has a number that is not finite", first+i+1)
			}
		}
		return nil
	}, tall.In(v))
}

// refuse returns the error for a wrong option, which is an approx.ErrOptions.
func refuse(format string, args ...any) error {
	return optionError{problem.New("usage", format, args...)}
}

type optionError struct{ error }

func (optionError) Is(target error) bool { return target == approx.ErrOptions }
func (e optionError) Unwrap() error      { return e.error }
