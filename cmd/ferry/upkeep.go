package main

import (
	"cmp"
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

func (a *app) doctorCommand() *cobra.Command {
	var newRoot bool
	c := a.remote("doctor", "Check this site's port, clock, disk and limits, and say how to mend what is wrong\n\n"+
		"The exit status is 1 if a check has failed, and 0 for mere warnings.", func(ctx context.Context, c *client, _ []string) error {
		if newRoot {
			r, err := post[node.VerifyResult](ctx, c, "/v1/root", struct{}{})
			if err != nil {
				return err
			}
			a.note("the storage root is marked, and lacks %s that the site had", units.Count(r.Damaged, "file"))
		}
		var failed []string
		err := stream(ctx, c, http.MethodGet, "/v1/doctor", nil, nil, func(d node.Diagnosis) error {
			words := fmt.Sprintf("%-8s %-11s %s", d.Health, d.Check, text.ShowMessage(d.Finding))
			if d.Remedy != "" {
				words += fmt.Sprintf("\n%20s %s", "remedy:", d.Remedy)
			}
			if d.Health == node.Failing {
				failed = append(failed, d.Check)
			}
			return result(a, d, words)
		})
		if err == nil && len(failed) > 0 {
			err = fmt.Errorf("these checks have failed: %s", strings.Join(failed, ", "))
		}
		return err
	})
	c.Flags().BoolVar(&newRoot, "new-root", false, "first take the storage root as it is now, after its disk, or one inside it, has been replaced or removed")
	return c
}

func (a *app) backupCommand() *cobra.Command {
	var force bool
	c := a.remote("backup FILE", "Save this home's key, settings and database, even while the node runs\n\n"+
		"The replicas are no part of it. Whoever has FILE can act as this member.", func(ctx context.Context, c *client, args []string) error {
		path, err := absolutePath(args[0])
		if err != nil {
			return err
		} else if _, err := os.Lstat(string(path)); err == nil && !force {
			return errors.New("it exists; --force replaces it")
		}
		saved := struct {
			File  node.Path `json:"file"`
			Bytes int64     `json:"bytes"`
		}{File: path}
		if saved.Bytes, err = saveAtomically(string(path), func(w io.Writer) error { return c.copyBody(ctx, w, "/v1/backup") }); err != nil {
			return disk.Cause(err)
		}
		a.warnOfReplacedDatabase(ctx, c, "keep the earlier backups")
		return result(a, saved, fmt.Sprintf("Saved %s in %s. It holds this member's key, so keep it private.", units.Size(saved.Bytes), text.Show(args[0])))
	})
	c.Flags().BoolVarP(&force, "force", "f", false, "replace FILE if it exists")
	return c
}

// warnOfReplacedDatabase says what it means for a command's result that the database has replaced another, if it has.
func (a *app) warnOfReplacedDatabase(ctx context.Context, c *client, consequence string) {
	status, _ := get[node.Status](ctx, c, "/v1/status") // A node that has failed is reported anyway.
	for _, alarm := range status.Alarms {
		if alarm.Kind == node.AlarmDatabase {
			a.note("warning: the database has replaced a damaged or missing one, so %s; `ferry status` says more", consequence)
		}
	}
}

// save writes a private file, which gets its name only once it is whole and on disk.
func saveAtomically(path string, write func(io.Writer) error) (size int64, _ error) {
	dir, err := disk.OS{}.Open(filepath.Dir(path))
	if err != nil {
		return 0, err
	}
	defer dir.Close()
	file, err := os.CreateTemp(filepath.Dir(path), ".ferry-backup-")
	if err != nil {
		return 0, err
	}
	if err = write(file); err == nil {
		size, err = file.Seek(0, io.SeekCurrent)
	}
	if err = cmp.Or(err, file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return 0, cmp.Or(err, os.Remove(file.Name()))
	}
	return size, dir.Sync(".")
}

func (a *app) restoreCommand() *cobra.Command {
	return command("restore FILE", "Fill a new home from a backup\n\n"+
		"The site then catches up by itself. The node that was backed up must not run again.", func(_ context.Context, args []string) error {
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
		for _, warning := range status.Warnings {
			a.note("warning: %s", warning)
		}
		return result(a, status, fmt.Sprintf("Restored %s. Run `ferry doctor`, and then `ferry serve`.", status.Name))
	})
}

func (a *app) versionCommand() *cobra.Command {
	return command("version", "Show which ferry this is", func(context.Context, []string) error {
		v := struct {
			Version  string `json:"version"`
			Go       string `json:"go"`
			Platform string `json:"platform"`
		}{build.Version(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
		return result(a, v, fmt.Sprintf("ferry %s (%s, %s)", v.Version, v.Go, v.Platform))
	})
}

func manualCommand(root *cobra.Command) *cobra.Command {
	return command("manual DIR", "Write a manual page for each command into DIR", func(_ context.Context, args []string) error {
		if err := os.MkdirAll(args[0], 0o777); err != nil {
			return disk.Cause(err)
		}
		escapeMarkdown(root)
		root.DisableAutoGenTag = true
		return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "ferry " + build.Version(), Manual: "ferry"}, args[0])
	})
}

// escapeMarkdown keeps the help as it is, since the pages are made by way of Markdown.
func escapeMarkdown(c *cobra.Command) {
	escape := strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "$", `\$`).Replace
	c.Short, c.Long = escape(c.Short), escape(c.Long)
	c.NonInheritedFlags().VisitAll(func(f *pflag.Flag) { f.Usage = escape(f.Usage) })
	for _, child := range c.Commands() {
		escapeMarkdown(child)
	}
}
