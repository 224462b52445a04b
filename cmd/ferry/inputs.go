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

// maxInput is the largest file that a flag may name, in bytes. It leaves room for the longest list that the node
// accepts, even if that list is saved as UTF-16.
const maxInput = 160 << 20

// inputFlag adds a flag that names a file, and may be repeated. parse is called with the contents of each file. That
// happens only after all flags have been parsed, because --encoding may come later on the command line.
func (a *app) inputFlag(c *cobra.Command, flag, usage string, parse func(data []byte) error) {
	var names []string
	addName := func(name string) error {
		names = append(names, name)
		return nil
	}
	c.Flags().Var(setter{"FILE", addName}, flag, usage+" (- means standard input)")
	if c.Flags().Lookup("encoding") == nil {
		c.Flags().String("encoding", "",
			"read lists and tables in the code page `NAME`, if they are not in Unicode or Windows-1252")
	}

	earlier := c.PreRunE // A command may have several input flags.
	c.PreRunE = func(c *cobra.Command, args []string) error {
		for _, name := range names {
			if err := a.parseInput(name, c.Flag("encoding").Value.String(), parse); err != nil {
				return fmt.Errorf("--%s %s: %s", flag, text.Show(name), text.ShowMessage(err.Error()))
			}
		}
		if earlier == nil {
			return nil
		}
		return earlier(c, args)
	}
}

// parseInput calls parse with the contents of a file, and warns if the file's encoding had to be guessed.
func (a *app) parseInput(name, encoding string, parse func(data []byte) error) error {
	data, err := readInput(name, encoding)
	if err != nil {
		return err
	}
	if err := parse(data); err != nil {
		return err
	}

	if warning := text.EncodingWarning(data); warning != "" {
		a.note("warning: %s: %s; --encoding names another code page", name, warning)
	}
	return nil
}

// readInput reads a file, or standard input if name is "-". If an encoding is given, it converts the text from that.
func readInput(name, encoding string) ([]byte, error) {
	in := os.Stdin
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return nil, disk.Cause(err)
		}
		defer file.Close()
		in = file
	}

	data, err := io.ReadAll(io.LimitReader(in, maxInput+1))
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

// filesFlag adds --files, which names a list of paths in a dataset.
func (a *app) filesFlag(c *cobra.Command, to *[]node.Path) {
	a.inputFlag(c, "files", "choose only the paths that FILE lists, one on each line", func(data []byte) error {
		paths, err := tabular.List(data)
		if err != nil {
			return err
		}
		if len(paths) == 0 {
			return errors.New("it lists no files")
		}

		for _, path := range paths {
			*to = append(*to, node.Path(path))
		}
		return nil
	})
}

// checkFlag adds --check, which names a list of checksums that another tool has made.
func (a *app) checkFlag(c *cobra.Command, to *[]node.Checksum) {
	const usage = "refuse files that do not match their checksums in FILE, which has md5sum, sha256sum,\n" +
		"b3sum or Adler-32 lines, or is a CERN Open Data index"
	a.inputFlag(c, "check", usage, func(data []byte) error {
		lines, err := listing.Read(data)
		for _, line := range lines {
			*to = append(*to, node.Checksum{Path: node.Path(line.Path), Sum: line.Checksum, Size: line.Size})
		}
		return err
	})
}

// fileAttrFlags adds the three flags that set attributes of files.
func (a *app) fileAttrFlags(c *cobra.Command, to *node.FileAttrs) {
	c.Flags().Var(pairFlag(&to.EachFile, false), "file-attr", "set an attribute on each file")
	c.Flags().StringArrayVar(&to.Patterns, "attr-pattern", nil,
		"take attributes from each file's name, with the named groups of `REGEXP`,\nsuch as 'run(?P<run>\\d+)'")

	const usage = "take the files' attributes from FILE,\na CSV or TSV table with a column of paths"
	a.inputFlag(c, "attrs-from", usage, func(data []byte) error {
		rows, err := parseAttrsTable(data)
		to.Table = append(to.Table, rows...)
		return err
	})
}

// parseAttrsTable returns the attributes that a table gives to each path. An empty cell sets no attribute.
func parseAttrsTable(data []byte) ([]node.AttrsRow, error) {
	table, err := tabular.Read(data)
	if err != nil {
		return nil, err
	}
	if len(table.Rows) == 0 || len(table.Columns) == 0 {
		return nil, errors.New("it needs a row for a file, and a column beside that of the paths")
	}
	if err := table.Normalise(); err != nil {
		return nil, err
	}

	var rows []node.AttrsRow
	for _, row := range table.Rows {
		attrs := map[string]string{}
		for i, cell := range row.Cells {
			if cell != "" {
				attrs[table.Columns[i]] = cell
			}
		}
		rows = append(rows, node.AttrsRow{Path: node.Path(row.Path), Attrs: attrs})
	}
	return rows, nil
}
