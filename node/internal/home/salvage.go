package home

import (
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/pebbledb"
	"github.com/ferrymesh/ferry/internal/wire"
)

// SalvagedRecords has the signed records that were read from a damaged database. They must pass the ledger's checks
// like any others, which also rebuilds all that is derived from them.
var SalvagedRecords = kv.Table[[]byte]("salvaged-record")

const recordsTable = "record"

// standaloneTables are worth reading from a damaged database, besides the mirrored ones. Each of their rows is of use
// without the others. Holdings are not among them: a site must not claim a copy on the word of a damaged database.
var standaloneTables = []string{
	recordsTable, "blob", "register", "registered", "closed-job", "job-failure", "notice", "receipt", "footholds",
}

// candidates has the latest version of each row that has been found so far, by the row's key.
var candidates = kv.Table[candidate]("salvage")

type candidate struct {
	Sequence uint64 `cbor:"1,keyasint"`
	Value    []byte `cbor:"2,keyasint,omitempty"` // It is empty if the row was deleted.
}

// salvage adds to db what can be read from the damaged database at path. The mirror has been loaded already.
func salvage(d disk.Disk, path string, db *kv.DB, mirrored mirrorState) error {
	salvager, can := d.(disk.Salvager)
	if !can {
		return nil
	}

	if err := gatherCandidates(salvager, path, db); err != nil {
		return err
	}

	// A power cut may have left the mirror behind the database.
	latest, _, err := candidates.Get(db, generationRow)
	if err != nil {
		return err
	}
	generation, _ := wire.Decode[uint64](latest.Value) // It is zero if it was not found.
	mirrorIsBetter := mirrored.whole && mirrored.generation > 0 && mirrored.generation >= generation

	return adoptCandidates(db, func(table string) bool {
		if table == invitesTable || table == string(generations) {
			return false
		}
		return !mirrorIsBetter || slices.Contains(standaloneTables, table)
	})
}

func gatherCandidates(salvager disk.Salvager, path string, db *kv.DB) error {
	writes := batcher[pebbledb.Write]{use: func(writes []pebbledb.Write) error {
		return db.Update(func(tx *kv.Tx) error { return keepLatest(tx, writes) })
	}}

	for w := range salvager.Salvage(path) {
		w.Key = strings.TrimPrefix(w.Key, "/")
		_, isMirrored := mirroredTables[kv.TableOf(w.Key)]
		if !isMirrored && !slices.Contains(standaloneTables, kv.TableOf(w.Key)) {
			continue
		}

		if err := writes.add(w, len(w.Key)+len(w.Value)); err != nil {
			return err
		}
	}
	return writes.flush()
}

func keepLatest(tx *kv.Tx, writes []pebbledb.Write) error {
	for _, w := range writes {
		known, found, err := candidates.Get(tx, w.Key)
		if err != nil {
			return err
		}
		if !found || w.Sequence > known.Sequence {
			candidates.Put(tx, w.Key, candidate{Sequence: w.Sequence, Value: w.Value})
		}
	}
	return nil
}

// adoptCandidates moves the candidates of the wanted tables to those tables, and drops the others.
func adoptCandidates(db *kv.DB, wanted func(table string) bool) error {
	rows := batcher[row]{use: db.Load}
	for found, err := range candidates.Scan(db, "") {
		if err != nil {
			return err
		}

		changes := []row{{Key: string(candidates) + "/" + found.Key}}
		table, key, _ := strings.Cut(found.Key, "/")
		if table == recordsTable {
			changes = append(changes, row{Key: string(SalvagedRecords) + "/" + key, Value: found.Value.Value})
		} else if wanted(table) {
			changes = append(changes, row{Key: found.Key, Value: found.Value.Value})
		}

		for _, change := range changes {
			if err := rows.add(change, sizeOf(change)); err != nil {
				return err
			}
		}
	}
	return rows.flush()
}
