package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/listing"
	"github.com/ferrymesh/ferry/internal/tabular"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/node"
)

// maxInput leaves room for a list at the node's limit to be saved as UTF-16.
const maxInput = 160 << 20

// inputFlag is one that names files, each of which is read once all flags are known.
func (a *app) inputFlag(c *cobra.Command, flag, usage string, parse func(data []byte) error) {
	var names []string
	c.Flags().Var(setter{"FILE", func(name string) error { names = append(names, name); return nil }}, flag, usage+"; - is standard input")
	if c.Flags().Lookup("encoding") == nil {
		c.Flags().String("encoding", "", "the `NAME` of the code page that lists and tables are in, if not Unicode or Windows-1252")
	}
	earlier := c.PreRunE
	c.PreRunE = func(c *cobra.Command, args []string) error {
		for _, name := range names {
			data, err := readInput(name, c.Flag("encoding").Value.String())
			if err == nil {
				err = parse(data)
			}
			if err != nil {
				return fmt.Errorf("--%s %s: %s", flag, text.Show(name), text.ShowMessage(err.Error()))
			}
			if warning := text.Guess(data); warning != "" {
				a.note("warning: %s: %s; --encoding names another code page", name, warning)
			}
		}
		if earlier == nil {
			return nil
		}
		return earlier(c, args)
	}
}

func readInput(name, encoding string) (_ []byte, err error) {
	file := os.Stdin
	if name != "-" {
		if file, err = os.Open(name); err != nil {
			return nil, disk.Cause(err)
		}
		defer file.Close()
	}
	data, err := io.ReadAll(io.LimitReader(file, maxInput+1))
	switch {
	case err != nil:
		return nil, disk.Cause(err)
	case len(data) > maxInput:
		return nil, errors.New("it is over the limit of 160 MiB")
	case encoding != "":
		return text.Recode(data, encoding)
	}
	return data, nil
}

func (a *app) filesFlag(c *cobra.Command, to *[]node.Path) {
	a.inputFlag(c, "files", "only the paths listed in FILE, one a line", func(data []byte) error {
		paths, err := tabular.List(data)
		if err == nil && len(paths) == 0 {
			err = errors.New("it lists no files")
		}
		for _, path := range paths {
			*to = append(*to, node.Path(path))
		}
		return err
	})
}

func (a *app) checkFlag(c *cobra.Command, to *[]node.Checksum) {
	a.inputFlag(c, "check", "refuse files that disagree with FILE: md5sum, sha256sum, b3sum or Adler-32 lines, or a CERN Open Data index", func(data []byte) error {
		lines, err := listing.Read(data)
		for _, line := range lines {
			*to = append(*to, node.Checksum{Path: node.Path(line.Path), Sum: line.Checksum, Size: line.Size})
		}
		return err
	})
}

func (a *app) fileAttrFlags(c *cobra.Command, to *node.FileAttrs) {
	c.Flags().Var(pairFlag(&to.EachFile, false), "file-attr", "an attribute of each file")
	c.Flags().StringArrayVar(&to.Patterns, "attr-pattern", nil, "take files' attributes from their names, by the named groups of `REGEXP`, as in 'run(?P<run>\\d+)'")
	a.inputFlag(c, "attrs-from", "take them from FILE, a CSV or TSV table with a path column", func(data []byte) error {
		table, err := tabular.Read(data)
		if err != nil {
			return err
		} else if len(table.Rows) == 0 || len(table.Columns) == 0 {
			return errors.New("it needs a row for a file, and a column beside that of the paths")
		}
		err = table.Normalise()
		for _, row := range table.Rows {
			attrs := map[string]string{}
			for i, cell := range row.Cells {
				if cell != "" {
					attrs[table.Columns[i]] = cell
				}
			}
			to.Table = append(to.Table, node.AttrsRow{Path: node.Path(row.Path), Attrs: attrs})
		}
		return err
	})
}
