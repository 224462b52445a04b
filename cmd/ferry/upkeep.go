package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/ferrymesh/ferry/internal/build"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

const doctorHelp = `Check this site's port, clock, disk and limits, and suggest a remedy for each problem

The exit status is 1 if a check has failed. Warnings alone leave the exit status at 0.`

func (a *app) doctorCommand() *cobra.Command {
	var newRoot bool
	c := a.remote("doctor", doctorHelp, func(ctx context.Context, c *client, _ []string) error {
		if newRoot {
			r, err := post[node.VerifyResult](ctx, c, "/v1/root", struct{}{})
			if err != nil {
				return err
			}
			a.note("the storage root is marked, and lacks %s that the site had", units.Count(r.Damaged, "file"))
		}
		return a.runChecks(ctx, c)
	})

	c.Flags().BoolVar(&newRoot, "new-root", false,
		"accept the storage root as it is now, and then run the checks; use this after you have\n"+
			"replaced or removed the root's disk, or a disk that was mounted inside the root")
	return c
}

// runChecks prints the outcome of each of the doctor's checks. It returns an error if any check has failed.
func (a *app) runChecks(ctx context.Context, c *client) error {
	var failed []string
	err := stream(ctx, c, http.MethodGet, "/v1/doctor", nil, nil, func(d node.Diagnosis) error {
		if d.Health == node.Failing {
			failed = append(failed, d.Check)
		}

		words := fmt.Sprintf("%-8s %-11s %s", d.Health, d.Check, text.ShowMessage(d.Finding))
		if d.Remedy != "" {
			words += fmt.Sprintf("\n%20s %s", "remedy:", d.Remedy)
		}
		return result(a, d, words)
	})
	if err != nil {
		return err
	}

	if len(failed) > 0 {
		return fmt.Errorf("these checks have failed: %s", strings.Join(failed, ", "))
	}
	return nil
}

const backupHelp = `Save this member's key, settings and database in one file

You can make a backup while the node is running. The backup does not contain the replicas. Anyone who
has the file can act as this member, so keep it private.`

// A backupResult is the result of `ferry backup`.
type backupResult struct {
	File  node.Path `json:"file"`
	Bytes int64     `json:"bytes"`
}

func (a *app) backupCommand() *cobra.Command {
	var force bool
	c := a.remote("backup FILE", backupHelp, func(ctx context.Context, c *client, args []string) error {
		path, err := absolutePath(args[0])
		if err != nil {
			return err
		}
		if _, err := os.Lstat(string(path)); err == nil && !force {
			return errors.New("it exists; --force replaces it")
		}

		size, err := saveAtomically(string(path), func(w io.Writer) error { return c.copyBody(ctx, w, "/v1/backup") })
		if err != nil {
			return disk.Cause(err)
		}

		a.warnOfReplacedDatabase(ctx, c, "keep the earlier backups")
		words := fmt.Sprintf("Saved %s in %s. It holds this member's key, so keep it private.",
			units.Size(size), text.Show(args[0]))
		return result(a, backupResult{File: path, Bytes: size}, words)
	})
	c.Flags().BoolVarP(&force, "force", "f", false, "replace FILE if it exists")
	return c
}

// warnOfReplacedDatabase prints a warning if the node has an alarm about a replaced database. consequence is a clause
// that says what this means for the command's result.
func (a *app) warnOfReplacedDatabase(ctx context.Context, c *client, consequence string) {
	status, _ := get[node.Status](ctx, c, "/v1/status") // If the node has failed, remote reports that.
	for _, alarm := range status.Alarms {
		if alarm.Kind == node.AlarmDatabase {
			a.note("warning: the database has replaced a damaged or missing one, so %s; `ferry status` says more",
				consequence)
		}
	}
}

// saveAtomically creates a file that only its owner can read, with the bytes that write produces, and returns the
// file's size. The file gets its name only once it is complete and synced.
func saveAtomically(path string, write func(io.Writer) error) (int64, error) {
	dir, err := disk.OS{}.Open(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	defer dir.Close()

	file, err := os.CreateTemp(filepath.Dir(path), ".ferry-backup-")
	if err != nil {
		return 0, err
	}
	size, err := writeAndClose(file, write)
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		_ = os.Remove(file.Name()) // The first error is the one to report.
		return 0, err
	}
	return size, dir.Sync(".")
}

// writeAndClose fills and syncs a file, and returns its size. It closes the file even if it fails.
func writeAndClose(file *os.File, write func(io.Writer) error) (int64, error) {
	defer file.Close() // This only matters after a failure.

	if err := write(file); err != nil {
		return 0, err
	}
	size, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0, err
	}
	if err := file.Sync(); err != nil {
		return 0, err
	}
	return size, file.Close()
}

const restoreHelp = `Create a home from a file that "ferry backup" made

The restored site then catches up with the mesh by itself. Never run the original node again, because
both nodes would act as the same member.`

func (a *app) restoreCommand() *cobra.Command {
	return command("restore FILE", restoreHelp, func(_ context.Context, args []string) error {
		file, err := os.Open(args[0])
		if err != nil {
			return disk.Cause(err)
		}
		defer file.Close()
		size, err := file.Seek(0, io.SeekEnd)
		if err != nil {
			return errors.New("it must be a plain file")
		}

		status, err := node.Restore(node.Options{Home: a.home, Logger: a.warningLogger()}, file, size)
		if err != nil {
			return err
		}
		a.warn(status.Warnings)
		return result(a, status, fmt.Sprintf("Restored %s. Run `ferry doctor`, and then `ferry serve`.", status.Name))
	})
}

func (a *app) versionCommand() *cobra.Command {
	return command("version", "Show which release of ferry this is", func(context.Context, []string) error {
		v := struct {
			Version  string `json:"version"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
		}{build.Version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
		return result(a, v, fmt.Sprintf("ferry %s (%s, %s)", v.Version, v.Go, v.Platform))
	})
}

func manualCommand(root *cobra.Command) *cobra.Command {
	const help = "Write a manual page for each command into the folder DIR"
	return command("manual DIR", help, func(_ context.Context, args []string) error {
		if err := os.MkdirAll(args[0], 0o777); err != nil {
			return disk.Cause(err)
		}

		escapeMarkdown(root)
		root.DisableAutoGenTag = true
		header := &doc.GenManHeader{Section: "1", Source: "ferry " + build.Version(), Manual: "ferry"}
		return doc.GenManTree(root, header, args[0])
	})
}

// escapeMarkdown escapes Markdown's special characters in the help of a command and of all commands below it. Cobra
// reads the help as Markdown when it makes manual pages, and would otherwise turn a * into emphasis.
func escapeMarkdown(c *cobra.Command) {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "$", `\$`).Replace
	c.Short = escape(c.Short)
	c.Long = escape(c.Long)
	c.NonInheritedFlags().VisitAll(func(f *pflag.Flag) { f.Usage = escape(f.Usage) })
	for _, child := range c.Commands() {
		escapeMarkdown(child)
	}
}
