package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/node"
)

// maxOperation is the most bytes of a command and its subject that an error message repeats.
const maxOperation = 120

// command makes a command that needs no node. The usage line determines how many arguments the command takes: [X] is
// optional, and X... may be repeated. The first line of help is the summary that lists of commands show.
func command(usage, help string, run func(ctx context.Context, args []string) error) *cobra.Command {
	summary, _, _ := strings.Cut(help, "\n")
	names := argumentsOf(usage)
	return &cobra.Command{
		Use:   usage,
		Short: summary,
		Long:  help,
		Args:  func(_ *cobra.Command, args []string) error { return checkArguments(names, args) },
		RunE: func(c *cobra.Command, args []string) error {
			if err := run(c.Context(), args); err != nil {
				return commandError{describeOperation(c, names, args), err}
			}
			return nil
		},
	}
}

// argumentsOf returns the names of the positional arguments in a usage line.
func argumentsOf(usage string) []string {
	positional, _, _ := strings.Cut(usage, " --")
	return strings.Fields(positional)[1:]
}

// checkArguments checks that there are as many arguments as their names in a usage line allow.
func checkArguments(names, args []string) error {
	if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
		return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
	}

	lastRepeats := strings.HasSuffix(strings.Join(names, ""), "...")
	if len(args) > len(names) && !lastRepeats {
		return fmt.Errorf("unexpected argument %q; quote anything with a space or a *", args[len(names)])
	}
	return nil
}

// describeOperation returns the start of a command's error messages, such as "get cms:run1": the command's name, and
// its --as flag or first argument. A token is left out because it is secret, and a scenario because errors name it.
func describeOperation(c *cobra.Command, names, args []string) string {
	operation := strings.TrimPrefix(c.CommandPath(), "ferry ")
	if as := c.Flags().Lookup("as"); as != nil && as.Value.String() != "" {
		operation += " " + as.Value.String()
	} else if len(args) > 0 && names[0] != "TOKEN" && names[0] != "[SCENARIO]" {
		operation += " " + args[0]
	}

	if len(operation) > maxOperation {
		operation = strings.ToValidUTF8(operation[:maxOperation], "") + "..."
	}
	return operation
}

// A remoteFunc is the body of a command that calls the node's API.
type remoteFunc func(ctx context.Context, c *client, args []string) error

// remote is like command, for a command that needs the node. It connects before calling run, and disconnects after.
func (a *app) remote(usage, help string, run remoteFunc) *cobra.Command {
	made := command(usage, help, func(ctx context.Context, args []string) error {
		c, err := a.connect(ctx)
		if err != nil {
			return err
		}

		err = run(ctx, c, args)
		if failure := c.nodeFailure(ctx); failure != nil {
			_ = c.close(ctx) // Closing would only report the same failure.
			return failure
		}
		return errors.Join(err, c.close(ctx))
	})
	made.ValidArgsFunction = a.completer(usage)
	return made
}

// parent makes a command, such as `ferry job`, that does nothing but group its subcommands.
func parent(name, help string, children ...*cobra.Command) *cobra.Command {
	listChildren := func(*cobra.Command, []string) error {
		names := make([]string, len(children))
		for i, child := range children {
			names[i] = child.Name()
		}
		return fmt.Errorf("%s needs one of: %s", name, strings.Join(names, ", "))
	}

	summary, _, _ := strings.Cut(help, "\n")
	c := &cobra.Command{Use: name, Short: summary, Long: help, Args: cobra.NoArgs, RunE: listChildren}
	c.AddCommand(children...)
	return c
}

// require makes it an error to leave out a flag.
func require(c *cobra.Command, flag string) { cobra.CheckErr(c.MarkFlagRequired(flag)) }

// optionalArg returns args[i], or "" if args is too short.
func optionalArg(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

// absolutePath makes a path absolute before it goes to the node, which may have a different working directory.
func absolutePath(path string) (node.Path, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	path, err := filepath.Abs(path)
	return node.Path(path), err
}
