package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// A setter is a flag that hands its text to a function.
type setter struct {
	kind string
	set  func(string) error
}

func (s setter) String() string        { return "" }
func (s setter) Type() string          { return s.kind }
func (s setter) Set(text string) error { return s.set(text) }

func durationFlag(to *time.Duration) setter { return timeFlag(func(d time.Duration) { *to = d }) }

func timeFlag(set func(time.Duration)) setter {
	return setter{"D", func(text string) error {
		d, err := units.ParseDuration(text)
		set(d)
		if err == nil && d == 0 {
			err = errors.New("it must be more than zero")
		}
		return err
	}}
}

func pathFlag(to *string) setter {
	return setter{"FILE", func(text string) error {
		path, err := absolutePath(text)
		*to = string(path)
		return err
	}}
}

func limitFlag(to **float64) setter {
	return setter{"RATE", func(text string) (err error) {
		*to = new(0.0)
		if !slices.Contains([]string{"0", "none", "off"}, strings.ToLower(strings.TrimSpace(text))) {
			**to, err = units.ParseRate(text)
		}
		return err
	}}
}

// switchFlag is one that can be turned on, turned off, or left as it is.
func switchFlag(c *cobra.Command, to **bool, name, usage string) {
	c.Flags().VarPF(setter{"bool", func(text string) error {
		on, err := strconv.ParseBool(text)
		if word := strings.ToLower(text); err != nil && slices.Contains([]string{"yes", "on", "no", "off"}, word) {
			on, err = word == "yes" || word == "on", nil
		} else if err != nil {
			err = errors.New("it must be true or false")
		}
		*to = &on
		return err
	}}, name, "", usage+"; --"+name+"=false undoes that").NoOptDefVal = "true"
}

func sizeFlag(set func(int64)) setter {
	return setter{"N", func(text string) error {
		size, err := units.ParseSize(text)
		set(size)
		return err
	}}
}

// numberFlag reads decimal only, so that 010 is ten.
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

// pairFlag gathers K=V. A lone K has an empty value if that is allowed.
func pairFlag(to *map[string]string, loneKey bool) setter {
	return setter{"K=V", func(text string) error {
		key, value, paired := strings.Cut(text, "=")
		if !paired && !loneKey {
			return errors.New("it must be KEY=VALUE")
		}
		if *to == nil {
			*to = map[string]string{}
		}
		if old, repeated := (*to)[key]; repeated && old != value {
			return fmt.Errorf("%s has a value already", key)
		}
		if strings.ToValidUTF8(text, "") != text {
			return errors.New("it must be UTF-8")
		}
		(*to)[key] = value
		return nil
	}}
}

// listFlag gathers names, which may be given one by one or with commas between them.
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
	c.Flags().Var(listFlag(to), "readers", "the groups and members that may read the dataset, beside this one and the admins (default: as before, or all)")
}

func globFlags(c *cobra.Command, include, exclude *[]string) {
	c.Flags().StringArrayVar(include, "include", nil, "only files that match `GLOB`; one without a / matches a name at any depth")
	c.Flags().StringArrayVar(exclude, "exclude", nil, "no files that match `GLOB`")
}

// whereFlag refuses a second filter, which would else take the place of the first in silence.
func whereFlag(c *cobra.Command, to *string, usage string) {
	c.Flags().Var(setter{"FILTER", func(text string) error {
		if *to != "" {
			return errors.New("give one filter, in which , is and, and ; is or")
		} else if *to = strings.TrimSpace(text); *to == "" {
			return errors.New("it is empty")
		}
		return nil
	}}, "where", usage)
}

const fileFilterUsage = "only files whose attributes, size, path or date pass FILTER, such as 'type=R,10<run<=20'"

func (a *app) choiceFlags(c *cobra.Command, to *node.Choice) {
	globFlags(c, &to.Include, &to.Exclude)
	whereFlag(c, &to.Where, fileFilterUsage)
	a.filesFlag(c, &to.Files)
}

func versionFlag(c *cobra.Command, to *string) {
	c.Flags().Var(setter{"V", func(text string) error {
		*to = strings.TrimSpace(text)
		if *to == "" {
			return errors.New("it is empty")
		}
		return nil
	}}, "version", "as it was in version V, from ferry log")
}

func messageFlag(c *cobra.Command, to *string) {
	c.Flags().StringVarP(to, "message", "m", "", "`TEXT` for the dataset's log")
}

func priorityFlag(c *cobra.Command, to *int) {
	c.Flags().Var(numberFlag(math.MinInt32, func(n int) { *to = n }), "priority", "a higher number goes ahead of the group's other work (default 0)")
}

func groupFlag(c *cobra.Command, to *string) {
	c.Flags().StringVar(to, "group", "", "the `GROUP` whose share of links it uses (default: the dataset's scope, or else your first)")
}

const forever, never = "forever", "never"

// periodFlag takes a time, or a word that stands for zero.
func periodFlag(to **time.Duration, word string) setter {
	return setter{"D", func(text string) error {
		*to = new(time.Duration(0))
		if strings.EqualFold(text, word) {
			return nil
		}
		return durationFlag(*to).Set(text)
	}}
}

func retryFlags(c *cobra.Command, retries **int, setBackoff func(time.Duration)) {
	c.Flags().Var(setter{"N", func(text string) error {
		*retries = new(-1)
		if strings.EqualFold(text, forever) {
			return nil
		}
		return numberFlag(0, func(n int) { *retries = &n }).Set(text)
	}}, "retries", "how often in a row a job is tried again before it fails, or "+forever)
	c.Flags().Var(timeFlag(setBackoff), "backoff", "the first pause between attempts, which then doubles")
}
