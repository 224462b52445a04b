package description

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/internal/kv"
)

// The marker is a note with a random token, which changes before each round of changes to the description. The database
// has the token too. If the two differ, either the database or the pool is not the one that the node last used: it is
// new, or was restored from a backup. A start with nothing new therefore reads one small note.
const (
	markerName    = "marker"
	markerFormat  = "ferry catalog %d\ntoken %s\n"
	formatVersion = 1

	// noMarker and badMarker stand for the token of a marker that is absent, and of one that cannot be read.
	noMarker, badMarker = "", "?"
)

var poolStates = kv.Table[poolState]("description-pool")

const poolKey = "root"

// A poolState is what the database knows of the description as a whole.
type poolState struct {
	// Token is the marker's token. While the marker is being replaced, it may still have the Previous token.
	Token    string `cbor:"1,keyasint,omitempty"`
	Previous string `cbor:"2,keyasint,omitempty"`
	// Epoch rises whenever the pool turns out not to be as the database left it.
	Epoch int64 `cbor:"3,keyasint"`
	// Backlog is set from then until every dataset has been described again.
	Backlog bool `cbor:"4,keyasint,omitempty"`
	// Unread is set if some dataset's notes could not be read at all, so that the next start tries again.
	Unread bool `cbor:"5,keyasint,omitempty"`
}

func (d *Describer) readToken() (string, error) {
	if err := d.Pool.Online(); err != nil {
		return "", err
	}
	data, err := d.Pool.ReadNote(d.folder(markerName), 4096)
	if errors.Is(err, fs.ErrNotExist) {
		return noMarker, nil
	}
	if errors.Is(err, fs.ErrPermission) {
		return "", err
	}

	var version int
	var token string
	if fields, _ := fmt.Sscanf(string(data), markerFormat, &version, &token); fields < 2 {
		token = badMarker
	}
	if version > formatVersion {
		return "", errkind.Newer("the storage root's copy of the catalog", version, formatVersion)
	}
	return token, nil
}

// check compares the marker with the database once. If they differ it reads the description, and then has all of it
// written again.
func (d *Describer) check(ctx context.Context) error {
	if d.checked {
		return nil
	}
	token, err := d.readToken()
	if err != nil {
		return err
	}
	state, found, err := poolStates.Get(d.DB, poolKey)
	if err != nil {
		return err
	}

	matches := found && !state.Unread && (token == state.Token || token == state.Previous)
	state.Token, state.Previous = token, token
	if !matches {
		complete, err := d.readAll(ctx)
		if err != nil {
			return err
		}
		d.wake.Notify()
		state.Unread = !complete
		state.Epoch++
		state.Backlog = true
		if err := poolStates.Save(d.DB, poolKey, state); err != nil {
			return err
		}
	}
	d.pool, d.checked = state, true
	return nil
}

// renewMarker gives the marker a new token.
func (d *Describer) renewMarker() error {
	token := rand.Text()
	err := d.changeToken(token, func() error {
		return d.Pool.WriteNote(d.folder(markerName), fmt.Appendf(nil, markerFormat, formatVersion, token))
	})
	if err == nil {
		d.markedAt, d.unmarked = time.Now(), false
	}
	return err
}

func (d *Describer) removeMarker() error {
	d.unmarked = false
	return d.changeToken(noMarker, func() error { return d.Pool.RemoveNote(d.folder(markerName)) })
}

// changeToken has the database accept both tokens while the pool changes, so that a crash is not taken for a restore.
func (d *Describer) changeToken(token string, changePool func() error) error {
	during := d.pool
	during.Token, during.Previous = token, d.pool.Token
	if err := poolStates.Save(d.DB, poolKey, during); err != nil {
		return err
	}
	if err := changePool(); err != nil {
		d.checked = false // the pool may have either token
		return err
	}

	d.pool.Token, d.pool.Previous = token, token
	return d.savePoolState()
}

func (d *Describer) savePoolState() error {
	return d.DB.Update(func(tx *kv.Tx) error {
		poolStates.Put(tx, poolKey, d.pool)
		return nil
	})
}

// checkUnchanged notices a pool that has been exchanged, or restored from a snapshot, while the node was running.
func (d *Describer) checkUnchanged(ctx context.Context) error {
	token, err := d.readToken()
	if err != nil || token == d.pool.Token {
		return err
	}
	d.checked = false
	return d.check(ctx)
}
