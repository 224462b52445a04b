package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/text"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node"
)

// longWait is how long work must wait for the same reason before that reason is printed, when there is no terminal.
const longWait = 2 * time.Second

// bars shows progress on standard error. On a terminal it draws a bar for each dataset. Elsewhere, as in a log file, it
// prints only the reasons for long waits.
type bars struct {
	app *app
	// terminal is nil if standard error is not a terminal.
	terminal *mpb.Progress
	rows     map[catalog.Name]*bar
}

// A bar is the progress of one dataset.
type bar struct {
	// drawn is the bar on the terminal, or nil.
	drawn *mpb.Bar
	// latest is atomic because the goroutine that draws the bars reads it.
	latest  atomic.Pointer[node.Progress]
	updated time.Time
	// waitingSince is when the reason for waiting last changed, and printedReason is the last reason that was printed.
	waitingSince  time.Time
	printedReason string
}

func isTerminal(w io.Writer) bool {
	file, isFile := w.(*os.File)
	return isFile && term.IsTerminal(int(file.Fd()))
}

func (a *app) newBars() *bars {
	b := &bars{app: a, rows: map[catalog.Name]*bar{}}
	if isTerminal(a.stderr) {
		b.terminal = mpb.New(mpb.WithOutput(a.stderr))
	}
	return b
}

// show takes one report of progress.
func (b *bars) show(p node.Progress) {
	row := b.rows[p.Dataset]
	if row == nil {
		row = &bar{}
		b.rows[p.Dataset] = row
	}

	if old := row.latest.Swap(&p); old == nil || old.Waiting != p.Waiting {
		row.waitingSince = time.Now()
	}
	row.updated = time.Now()

	if b.terminal != nil {
		b.draw(row, p)
	} else if p.Waiting != "" && p.Waiting != row.printedReason && time.Since(row.waitingSince) > longWait {
		row.printedReason = p.Waiting
		b.app.note("%s: %s", p.Dataset, p.Waiting)
	}

	// A dataset that has had no report for a second has finished.
	for name, other := range b.rows {
		if time.Since(other.updated) > time.Second {
			other.remove()
			delete(b.rows, name)
		}
	}
}

// draw updates a dataset's bar on the terminal, and creates the bar the first time.
func (b *bars) draw(row *bar, p node.Progress) {
	if row.drawn == nil {
		label := []rune(text.Show(string(p.Dataset)))
		if len(label) > 24 {
			label = append([]rune("…"), label[len(label)-23:]...)
		}
		details := func(decor.Statistics) string { return describeProgress(*row.latest.Load()) }
		row.drawn = b.terminal.AddBar(0, mpb.BarWidth(16),
			mpb.PrependDecorators(decor.Name(string(label))), mpb.AppendDecorators(decor.Any(details)))
	}
	row.drawn.SetTotal(p.TotalBytes, false)
	row.drawn.SetCurrent(min(p.Bytes, p.TotalBytes))
}

func (row *bar) remove() {
	if row.drawn != nil {
		row.drawn.Abort(true)
	}
}

// close erases the bars, and waits until nothing more will be drawn.
func (b *bars) close() {
	for _, row := range b.rows {
		row.remove()
	}
	if b.terminal != nil {
		b.terminal.Wait()
	}
}

// describeProgress gives a transfer's bytes, followed by its rate, time left and sources, or by why it is waiting.
func describeProgress(p node.Progress) string {
	parts := []string{units.Size(p.Bytes) + "/" + units.Size(p.TotalBytes)}
	if p.TotalBytes == 0 {
		parts = []string{units.Count(p.Files, "file"), units.Size(p.Bytes)}
	}
	if p.Waiting != "" {
		return parts[0] + "  " + text.Show(p.Waiting)
	}

	if p.Rate >= 1 {
		parts = append(parts, units.Rate(p.Rate))
		if seconds := float64(p.TotalBytes-p.Bytes) / p.Rate; seconds > 0 && seconds < 1e8 {
			parts = append(parts, fmt.Sprint(time.Duration(seconds+1)*time.Second, " left"))
		}
	}
	if len(p.Sources) > 3 {
		parts = append(parts, "from "+units.Count(int64(len(p.Sources)), "site"))
	} else if len(p.Sources) > 0 {
		parts = append(parts, "from "+strings.Join(p.Sources, ","))
	}
	return strings.Join(parts, "  ")
}
