package transferlog

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
)

func TestTheLogIsBoundedAndShowsNothingAsRunningAfterACrash(t *testing.T) {
	db := check.Must(kv.Open(check.Must(disk.OS{}.Datastore(t.TempDir()))))
	defer db.Close()
	open := func() *Log { return check.Must(Open(db, 3, slog.New(slog.DiscardHandler))) }
	read := func(l *Log) (all []string) {
		for e, err := range l.Entries() {
			check.OK(t, err)
			all = append(all, fmt.Sprint(e.Dataset, " ", e.Bytes, " ", e.Outcome))
		}
		return all
	}
	l := open()
	long := l.Begin(Entry{Dataset: "outlived"})
	for _, name := range []string{"a", "b"} {
		line := l.Begin(Entry{Dataset: name})
		line.Add(2)
		line.End(Done, nil)
	}
	l.Begin(Entry{Dataset: "c"}).Add(5)
	long.End(Done, nil)
	check.Equal(t, read(l), []string{"c 5 running", "b 2 done", "a 2 done"})
	l = open()
	l.Begin(Entry{Dataset: "d"})
	check.Equal(t, read(l), []string{"d 0 running", "c 0 interrupted", "b 2 done"})
}
