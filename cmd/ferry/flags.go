package main

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// This file has the flags that several commands share. A function that returns a setter makes a flag's value, for
// use with Flags().Var. A function that takes a command adds the whole flag to that command.

// A setter is a flag value that passes the flag's text to a function.
type setter struct {
	// kind is the placeholder that the help shows after the flag's name.
	kind string
	set  func(string) error
}

func (s setter) String() string        { return "" }
func (s setter) Type() string          { return s.kind }
func (s setter) Set(text string) error { return s.set(text) }

// These words can be given in place of a duration or a number.
const (
	forever = "forever"
	never   = "never"
)

// durationFlag parses a duration above zero, such as 30d.
func durationFlag(to *time.Duration) setter { return timeFlag(func(d time.Duration) { *to = d }) }

// timeFlag is like durationFlag, but passes the duration to a function.
func timeFlag(set func(time.Duration)) setter {
	return setter{"D", func(text string) error {
		d, err := units.ParseDuration(text)
		if err != nil {
			return err
		}
		if d == 0 {
			return errors.New("it must be more than zero")
		}
		set(d)
		return nil
	}}
}

// periodFlag parses a duration, or a word such as "never" that is stored as zero. *to stays nil without the flag.
func periodFlag(to **time.Duration, word string) setter {
	return setter{"D", func(text string) error {
		*to = new(time.Duration(0))
		if strings.EqualFold(text, word) {
			return nil
		}
		return durationFlag(*to).Set(text)
	}}
}

// pathFlag takes the path of a file, and makes the path absolute.
func pathFlag(to *string) setter {
	return setter{"FILE", func(text string) error {
		path, err := absolutePath(text)
		*to = string(path)
		return err
	}}
}

// limitFlag parses a rate, such as 100MB/s. "0", "none" and "off" are stored as zero. *to stays nil without the flag.
func limitFlag(to **float64) setter {
	return setter{"RATE", func(text string) error {
		switch strings.ToLower(strings.TrimSpace(text)) {
		case "0", "none", "off":
			*to = new(0.0)
			return nil
		default:
			rate, err := units.ParseRate(text)
			*to = &rate
			return err
		}
	}}
}

// switchFlag adds a flag for a setting that can be turned on, turned off, or left as it is (*to stays nil).
func switchFlag(c *cobra.Command, to **bool, name, usage string) {
	value := setter{"bool", func(text string) error {
		on, err := parseSwitch(text)
		*to = &on
		return err
	}}
	flag := c.Flags().VarPF(value, name, "", usage+"; --"+name+"=false turns that off")
	flag.NoOptDefVal = "true"
}

// parseSwitch accepts yes, no, on and off, as well as everything that [strconv.ParseBool] accepts.
func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "yes", "on":
		return true, nil
	case "no", "off":
		return false, nil
	}

	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, errors.New("it must be true or false")
	}
	return on, nil
}

// sizeFlag parses a number of bytes, such as 2GiB.
func sizeFlag(set func(int64)) setter {
	return setter{"N", func(text string) error {
		size, err := units.ParseSize(text)
		set(size)
		return err
	}}
}

// numberFlag parses a whole number that is no smaller than least. The number is always decimal, so 010 is ten.
func numberFlag(least int, set func(int)) setter {
	return setter{"N", func(text string) error {
		n, err := strconv.Atoi(strings.TrimSpace(text))
		if err != nil || n < least {
			return fmt.Errorf("it must be a whole number, at least %d", least)
		}
		set(n)
		return nil
	}}
}

// pairFlag collects repeated KEY=VALUE flags in a map. If allowLoneKey is set, KEY alone gets an empty value.
func pairFlag(to *map[string]string, allowLoneKey bool) setter {
	return setter{"K=V", func(text string) error {
		key, value, paired := strings.Cut(text, "=")
		if !paired && !allowLoneKey {
			return errors.New("it must be KEY=VALUE")
		}
		if old, repeated := (*to)[key]; repeated && old != value {
			return fmt.Errorf("%s has a value already", key)
		}
		if !utf8.ValidString(text) {
			return errors.New("it must be UTF-8")
		}

		if *to == nil {
			*to = map[string]string{}
		}
		(*to)[key] = value
		return nil
	}}
}

// listFlag collects names, which may be given in repeated flags or with commas between them.
func listFlag(to *[]string) setter {
	return setter{"NAME,...", func(text string) error {
		for name := range strings.SplitSeq(text, ",") {
			name = strings.TrimSpace(name)
			if name == "" {
				return errors.New("a name is empty")
			}
			*to = append(*to, name)
		}
		return nil
	}}
}

func readersFlag(c *cobra.Command, to *[]string) {
	c.Flags().Var(listFlag(to), "readers",
		"let only these groups and members, this member and the admins read the dataset\n"+
			"(default: the same readers as before, or every member for a new dataset)")
}

func globFlags(c *cobra.Command, include, exclude *[]string) {
	c.Flags().StringArrayVar(include, "include", nil,
		"choose only the files that match `GLOB`; a glob without a / matches a name at any depth")
	c.Flags().StringArrayVar(exclude, "exclude", nil, "leave out the files that match `GLOB`")
}

// whereFlag adds --where. Giving the flag twice is an error, so that the second filter never silently replaces the
// first.
func whereFlag(c *cobra.Command, to *string, usage string) {
	c.Flags().Var(setter{"FILTER", func(text string) error {
		if *to != "" {
			return errors.New(`give one filter, in which a comma means "and" and a semicolon means "or"`)
		}
		return setNonEmpty(to, text)
	}}, "where", usage)
}

// setNonEmpty stores a flag's text without surrounding spaces, and fails if nothing is left.
func setNonEmpty(to *string, text string) error {
	*to = strings.TrimSpace(text)
	if *to == "" {
		return errors.New("it is empty")
	}
	return nil
}

// fileFilterUsage is the help of --where, for the commands in which that flag chooses files.
const fileFilterUsage = "choose only the files whose attributes, size, path or date pass FILTER,\n" +
	"such as 'type=R,10<run<=20'"

// choiceFlags adds all the flags that choose some of a dataset's files.
func (a *app) choiceFlags(c *cobra.Command, to *node.Choice) {
	globFlags(c, &to.Include, &to.Exclude)
	whereFlag(c, &to.Where, fileFilterUsage)
	a.filesFlag(c, &to.Files)
}

func versionFlag(c *cobra.Command, to *string) {
	c.Flags().Var(setter{"V", func(text string) error { return setNonEmpty(to, text) }}, "version",
		`use the dataset as it was in version V; "ferry log" lists the versions`)
}

func messageFlag(c *cobra.Command, to *string) {
	c.Flags().StringVarP(to, "message", "m", "", "describe the change with `TEXT`, which \"ferry log\" shows")
}

func priorityFlag(c *cobra.Command, to *int) {
	c.Flags().Var(numberFlag(math.MinInt32, func(n int) { *to = n }), "priority",
		"give the transfers this priority; within a group, a higher number goes first (default 0)")
}

func groupFlag(c *cobra.Command, to *string) {
	c.Flags().StringVar(to, "group", "",
		"count the transfer against this `GROUP`'s share of each link\n"+
			"(default: the dataset's scope, or else this member's first group)")
}

// rowLimitFlag adds --limit to a command that prints a list. It stores the number as text, for use in a query.
func rowLimitFlag(c *cobra.Command, to *string) {
	c.Flags().Var(numberFlag(1, func(n int) { *to = strconv.Itoa(n) }), "limit", "list at most N rows")
}

// retryFlags adds --retries and --backoff. "--retries forever" is stored as -1.
func retryFlags(c *cobra.Command, retries **int, setBackoff func(time.Duration)) {
	setRetries := func(text string) error {
		if strings.EqualFold(text, forever) {
			*retries = new(-1)
			return nil
		}
		return numberFlag(0, func(n int) { *retries = &n }).Set(text)
	}

	c.Flags().Var(setter{"N", setRetries}, "retries", `retry a job N times in a row before it fails, or "forever"`)
	c.Flags().Var(timeFlag(setBackoff), "backoff", "pause this long before the first retry; each later pause doubles")
}
