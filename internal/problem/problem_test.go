package problem

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
)

func TestOptionsAreSpeltThroughEveryKindOfWrapping(t *testing.T) {
	inner := New("inner", "%w in the column %q: use %s", io.EOF, Ridge.Field, Scale.To("standard"))
	outer := New("outer", "%w, or raise %s", fmt.Errorf("a.csv:3: %w", inner), Ridge)
	err := errors.Join(errors.New("first"), outer)

	// The column's name is the user's text, and stays as it is although it looks like an option.
	want := "first\na.csv:3: EOF in the column \"learn.Options.Ridge\": use --scale standard, or raise --ridge"
	if got := Spell(err, Option.AsFlag); got != want {
		t.Errorf("for the command: %q, want %q", got, want)
	}
	if got := Spell(err, Option.String); got != err.Error() {
		t.Errorf("for Go: %q, want %q", got, err.Error())
	}
	found, _ := errors.AsType[*Problem](err)
	if found.Code != "outer" || !slices.Equal(found.Options, []Option{Scale.To("standard"), Ridge}) || !errors.Is(err, io.EOF) {
		t.Errorf("errors.As found %+v", found)
	}
}
