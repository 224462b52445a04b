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

// The marker is a note with a random token, which is replaced before notes are written. The database has the token too.
// If the two tokens differ, then the database or the pool is new, or was restored from a backup, and the whole
// description must be read. If they match, a start reads only this one small note.
const (
	markerName    = "marker"
	markerFormat  = "ferry catalog %d\ntoken %s\n"
	formatVersion = 1

	// noMarker stands for the token when there is no marker.
	noMarker = ""
	// badMarker stands for the token when the marker is damaged or cannot be read.
	badMarker = "?"
)

var poolStates = kv.Table[poolState]("description-pool")

// poolKey is the key of the only row in poolStates.
const poolKey = "root"

// A poolState is the database's record of the description as a whole.
type poolState struct {
	// Token is the marker's token. While the marker is being replaced, it may still have the Previous token.
	Token    string `cbor:"1,keyasint,omitempty"`
	Previous string `cbor:"2,keyasint,omitempty"`
	// Epoch is incremented whenever the description has to be read back. That makes every folder out of date.
	Epoch int64 `cbor:"3,keyasint"`
	// Backlog is set when Epoch is incremented, and cleared once every dataset has been described again.
	Backlog bool `cbor:"4,keyasint,omitempty"`
	// Unread is set if some dataset's notes could not be read at all, so that the next start tries again.
	Unread bool `cbor:"5,keyasint,omitempty"`
}

// readToken returns the marker's token, or noMarker or badMarker.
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

// check compares the marker with the database, unless that has been done. If they differ, it reads the whole
// description into the database, and schedules all of it to be rewritten.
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
	state.Token = token
	state.Previous = token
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

	d.pool = state
	d.checked = true
	return nil
}

// renewMarker gives the marker a new token.
func (d *Describer) renewMarker() error {
	token := rand.Text()
	err := d.changeToken(token, func() error {
		return d.Pool.WriteNote(d.folder(markerName), fmt.Appendf(nil, markerFormat, formatVersion, token))
	})
	if err == nil {
		d.markedAt = time.Now()
		d.markerStale = false
	}
	return err
}

func (d *Describer) removeMarker() error {
	d.markerStale = false
	return d.changeToken(noMarker, func() error { return d.Pool.RemoveNote(d.folder(markerName)) })
}

// changeToken calls changePool, which must give the marker the new token. Meanwhile the database accepts both the old
// and the new token, so that a crash is not mistaken for a restore from backup.
func (d *Describer) changeToken(token string, changePool func() error) error {
	during := d.pool
	during.Token = token
	during.Previous = d.pool.Token
	if err := poolStates.Save(d.DB, poolKey, during); err != nil {
		return err
	}
	if err := changePool(); err != nil {
		d.checked = false // The pool may now have either token.
		return err
	}

	d.pool.Token = token
	d.pool.Previous = token
	return d.savePoolState()
}

func (d *Describer) savePoolState() error {
	return d.DB.Update(func(tx *kv.Tx) error {
		poolStates.Put(tx, poolKey, d.pool)
		return nil
	})
}

// checkUnchanged reads the marker again, to detect a pool that was swapped or restored from a snapshot while the node
// was running. If so, it reads the description back.
func (d *Describer) checkUnchanged(ctx context.Context) error {
	token, err := d.readToken()
	if err != nil || token == d.pool.Token {
		return err
	}
	d.checked = false
	return d.check(ctx)
}
