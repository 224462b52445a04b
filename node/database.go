package node

import (
	"context"
	"fmt"

	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/units"
	"github.com/ferrymesh/ferry/node/internal/home"
)

// Failed returns a channel that is closed when the node's database has turned out to be damaged, or cannot be written
// to. The node then ends all of its work. Close it and call [Open] again, which replaces a damaged database.
func (n *Node) Failed() <-chan struct{} { return n.db.Stopped() }

// Failure returns why the node has failed, or nil. See [Node.Failed].
func (n *Node) Failure() error { return explainFailure(n.db.Err()) }

func explainFailure(err error) error {
	if home.IsDamage(err) {
		return fmt.Errorf("%w; ferry will set it aside and go on with a new one, so run `ferry status` to see what "+
			"could be saved, and then try again", err)
	}
	return err
}

// stopWithDatabase ends the node's work when its database stops, since every lookup would then come to nothing.
func (n *Node) stopWithDatabase(ctx context.Context) {
	select {
	case <-ctx.Done():
		return
	case <-n.Failed():
	}

	if !n.options.Transient {
		n.options.Logger.Error("the node stops, because its database has failed", "reason", n.db.Err())
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	n.end(n.Failure())
}

func (n *Node) closeDatabase() error { return explainFailure(n.db.Close()) }

func (n *Node) databaseAlarms() []Alarm {
	message := n.home.DatabaseAlarm(n.options.Machine.Clock())
	if message == "" {
		return nil
	}
	return []Alarm{{Kind: AlarmDatabase, Message: message, subject: message}}
}

// checkDatabase reads every row, since damage shows only when it is read.
func checkDatabase(ctx context.Context, db *kv.DB) Diagnosis {
	var rows int64
	for _, err := range db.Dump() {
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			return Diagnosis{"database", Failing, err.Error(), "see to the disk that has the home"}
		}
		rows++
	}
	return Diagnosis{"database", Healthy, "the one in use can be read, and has " + units.Count(rows, "row"), ""}
}
