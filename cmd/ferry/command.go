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

// command makes a command whose arguments are checked against its usage line, in which [X] is
// optional and X... may repeat. The first line of help is the summary.
func command(usage, help string, run func(ctx context.Context, args []string) error) *cobra.Command {
	summary, _, _ := strings.Cut(help, "\n")
	names := argumentsOf(usage)
	return &cobra.Command{
		Use: usage, Short: summary, Long: help,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
				return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
			}
			if len(args) > len(names) && !strings.HasSuffix(strings.Join(names, ""), "...") {
				return fmt.Errorf("unexpected argument %q; quote anything with a space or a *", args[len(names)])
			}
			return nil
		},
		RunE: func(c *cobra.Command, args []string) error {
			err := run(c.Context(), args)
			if err == nil {
				return nil
			}
			operation := strings.TrimPrefix(c.CommandPath(), "ferry ")
			if as := c.Flags().Lookup("as"); as != nil && as.Value.String() != "" {
				operation += " " + as.Value.String()
			} else if len(args) > 0 && names[0] != "TOKEN" && names[0] != "[SCENARIO]" {
				operation += " " + args[0]
			}
			if len(operation) > 120 {
				operation = strings.ToValidUTF8(operation[:120], "") + "..."
			}
			return commandError{operation, err}
		},
	}
}

func argumentsOf(usage string) []string {
	positional, _, _ := strings.Cut(usage, " --")
	return strings.Fields(positional)[1:]
}

// remote makes a command that needs the node.
func (a *app) remote(usage, help string, run func(ctx context.Context, c *client, args []string) error) *cobra.Command {
	made := command(usage, help, func(ctx context.Context, args []string) error {
		c, err := a.connect(ctx)
		if err != nil {
			return err
		}
		err = run(ctx, c, args)
		if failure := c.nodeFailure(ctx); failure != nil {
			_ = c.close(ctx) // It would only repeat the failure.
			return failure
		}
		return errors.Join(err, c.close(ctx))
	})
	made.ValidArgsFunction = a.completer(usage)
	return made
}

// parent makes a command that only gathers others.
func parent(name, help string, children ...*cobra.Command) *cobra.Command {
	c := &cobra.Command{Use: name, Short: help, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error {
		names := make([]string, len(children))
		for i, child := range children {
			names[i] = child.Name()
		}
		return fmt.Errorf("%s needs one of: %s", name, strings.Join(names, ", "))
	}}
	c.AddCommand(children...)
	return c
}

func require(c *cobra.Command, flag string) { cobra.CheckErr(c.MarkFlagRequired(flag)) }

func optionalArg(args []string, i int) string {
	if i < len(args) {
		return args[i]
	}
	return ""
}

// absolute resolves a path here, since the node may have another working directory.
func absolutePath(path string) (node.Path, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	path, err := filepath.Abs(path)
	return node.Path(path), err
}
