// Package problem is the type of errors and warnings that have a code and name the options that cure them.
//
// A message takes its options as arguments, so that each front end can spell them in its own way:
//
//	problem.New("ridge_too_small", "the ridge %g is lost in rounding: raise %s", ridge, problem.Ridge)
//
// A Go program reads "raise learn.Options.Ridge", and the command prints "raise --ridge".
package problem

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Problem is an error or a warning.
type Problem struct {
	// Code names the kind of problem in snake case. It stays the same when the message is reworded.
	Code string
	// Options are those that the message names, in its order.
	Options []Option

	format string
	args   []any
	err    error
}

// New returns a problem whose message is formatted as by fmt.Errorf, so %w wraps an error.
func New(code, format string, args ...any) *Problem {
	p := &Problem{Code: code, format: format, args: args, err: fmt.Errorf(format, args...)}
	for _, arg := range args {
		switch arg := arg.(type) {
		case Option:
			p.Options = append(p.Options, arg)
		case error:
			if inner, ok := errors.AsType[*Problem](arg); ok {
				p.Options = append(p.Options, inner.Options...)
			}
		}
	}
	return p
}

// Error returns the message, with each option spelt as its Go field.
func (p *Problem) Error() string { return p.err.Error() }

// Unwrap gives errors.Is and errors.As the errors that the message wraps.
func (p *Problem) Unwrap() error { return p.err }

// Spell returns the message of err, with the options of every problem in it spelt by spell.
func Spell(err error, spell func(Option) string) string {
	var wrapped []error
	switch e := err.(type) { //nolint:errorlint // each link of the chain is visited in turn
	case *Problem:
		return e.spell(spell)
	case interface{ Unwrap() error }:
		wrapped = []error{e.Unwrap()}
	case interface{ Unwrap() []error }:
		wrapped = e.Unwrap()
	}
	message := err.Error()
	for _, inner := range wrapped {
		if inner != nil {
			message = strings.Replace(message, inner.Error(), Spell(inner, spell), 1)
		}
	}
	return message
}

func (p *Problem) spell(spell func(Option) string) string {
	args := slices.Clone(p.args)
	for i, arg := range args {
		switch arg := arg.(type) {
		case Option:
			args[i] = spell(arg)
		case error:
			args[i] = errors.New(Spell(arg, spell))
		}
	}
	return fmt.Errorf(p.format, args...).Error()
}
