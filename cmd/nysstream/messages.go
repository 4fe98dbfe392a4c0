package main

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nysstream/nysstream/internal/problem"
)

// Levels of messages.
const (
	levelNote    = "note"
	levelWarning = "warning"
	levelError   = "error"
)

// message is a note, a warning or an error, as JSON has it.
type message struct {
	Level   string `json:"level"`
	Code    string `json:"code"`
	Message string `json:"message"`
	// Options are the flags that Message names. Template is Message with {0}, {1}… in their places and its own braces
	// doubled, for a program that has other names for them.
	Options  []optionReport `json:"options,omitempty"`
	Template string         `json:"template,omitempty"`
}

type optionReport struct {
	Flag  string `json:"flag"`
	Value string `json:"value,omitempty"`
}

// flagNamed is the option for a flag that stands for no field of the library.
func flagNamed(name string) problem.Option { return problem.Option{Flag: name} }

// spell returns the text of err, with its options as flags.
func (a *app) spell(err error) string { return problem.Spell(err, a.spellOption) }

// spellOption names an option as a flag. If the running command lacks that flag, it adds which commands take it.
func (a *app) spellOption(o problem.Option) string {
	if a.command == nil || a.command.Flag(o.Flag) != nil {
		return o.AsFlag()
	}
	var takers []string
	for _, cmd := range a.command.Root().Commands() {
		if cmd.Flag(o.Flag) != nil {
			takers = append(takers, cmd.Name())
		}
	}
	// What the running command reads was made by one of these, so the others would be of no help.
	makers := slices.DeleteFunc([]string{"build-kernel", "approximate", "fit"},
		func(name string) bool { return !slices.Contains(takers, name) })
	if len(makers) > 0 {
		takers = makers
	}
	return fmt.Sprintf("%s (a flag of %s)", o.AsFlag(), strings.Join(takers, " or "))
}

func (a *app) newMessage(level, code string, err error) message {
	m := message{Level: level, Code: code, Message: a.spell(err)}
	mark := rand.Text() // which the user's text in the message cannot contain
	marked := problem.Spell(err, func(o problem.Option) string {
		m.Options = append(m.Options, optionReport{o.Flag, o.Value})
		return fmt.Sprintf("%s(%d)%[1]s", mark, len(m.Options)-1)
	})
	if m.Options != nil {
		m.Template = strings.NewReplacer("{", "{{", "}", "}}", mark+"(", "{", ")"+mark, "}").Replace(marked)
	}
	return m
}

// line returns what standard error gets for m.
func (a *app) line(m message) string {
	switch {
	case a.jsonMessages:
		text, _ := json.Marshal(m) // strings never fail
		return string(text)
	case m.Level == levelWarning:
		return "warning: " + m.Message
	case m.Level == levelError:
		return "nysstream: " + m.Message
	}
	return m.Message
}

// note tells the user what is going on, unless they asked for quiet.
func (a *app) note(text string) { a.notice(problem.New("other", "%s", text)) }

// notice is note for a message that may name options.
func (a *app) notice(p *problem.Problem) {
	if !a.quiet {
		a.progress.println(a.line(a.newMessage(levelNote, p.Code, p)))
	}
}

// warn gives a warning of the command's own, formatted as by problem.New.
func (a *app) warn(code, format string, args ...any) { a.warning(problem.New(code, format, args...)) }

// warning says each thing once, however many methods or batches of rows find it, and keeps it for the JSON.
func (a *app) warning(p *problem.Problem) {
	a.warningsMu.Lock()
	defer a.warningsMu.Unlock()
	if a.takeWarning != nil {
		a.takeWarning(p)
		return
	}
	m := a.newMessage(levelWarning, p.Code, p)
	if !slices.ContainsFunc(a.warnings, func(said message) bool { return said.Message == m.Message }) {
		a.warnings = append(a.warnings, m)
		a.progress.println(a.line(m))
	}
}

// warningsSoFar is never nil, so that JSON has a list.
func (a *app) warningsSoFar() []message {
	a.warningsMu.Lock()
	defer a.warningsMu.Unlock()
	return append([]message{}, a.warnings...)
}

// fail prints the error that ends a command, with the given code unless the error has a more exact one.
func (a *app) fail(code string, err error) {
	if p, ok := errors.AsType[*problem.Problem](err); ok {
		code = p.Code
	}
	refusals := []error{syscall.ENOSPC, syscall.EDQUOT, syscall.EROFS, fs.ErrPermission}
	if slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
		code = "cannot_access"
	}
	fmt.Fprintln(a.stderr, a.line(a.newMessage(levelError, code, err)))
}

// explainFlagError rewords pflag's refusal of a value, so that it names its flag as an option.
func explainFlagError(_ *cobra.Command, err error) error {
	if repeated, ok := errors.AsType[usageError](err); ok {
		return repeated // without pflag's "invalid argument"
	}
	if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return problem.New("usage", "invalid argument %q for %s: %w",
			invalid.GetValue(), flagNamed(invalid.GetFlag().Name), invalid.Unwrap())
	}
	return err
}
