package main

import (
	"context"
	"errors"

	"github.com/nysstream/nysstream/approx"
)

func (a *app) plotSpectrum(context.Context, *approx.Model, string, string, bool) error {
	return errors.ErrUnsupported
}
