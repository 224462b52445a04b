package home

import (
	"slices"
	"strings"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/pebbledb"
	"github.com/ferrymesh/ferry/internal/wire"
)

// SalvagedRecords has the signed records that were read from a damaged database. The ledger must check and accept them
// like records from a peer, and doing so rebuilds everything that is derived from records.
var SalvagedRecords = kv.Table[[]byte]("salvaged-record")

const recordsTable = "record"

// standaloneTables are salvaged from a damaged database, in addition to the mirrored tables. Each of their rows is
// useful even if other rows are lost. The holdings are left out, because a damaged database is not good enough evidence
// that the site has a copy.
var standaloneTables = []string{
	recordsTable, "blob", "register", "registered", "closed-job", "job-failure", "notice", "receipt", "footholds",
}

// candidates is a scratch table for salvaging. It has the newest version found so far of each row, by the row's key.
var candidates = kv.Table[candidate]("salvage")

// A candidate is one version of a row in the damaged database. Of two versions, the higher Sequence is the newer.
type candidate struct {
	Sequence uint64 `cbor:"1,keyasint"`
	Value    []byte `cbor:"2,keyasint,omitempty"` // It is empty if the row was deleted.
}

// salvage adds to db the rows that can still be read from the damaged database at path. The caller must have loaded
// the mirror into db already.
func salvage(d disk.Disk, path string, db *kv.DB, mirrored mirrorState) error {
	salvager, can := d.(disk.Salvager)
	if !can {
		return nil
	}

	if err := gatherCandidates(salvager, path, db); err != nil {
		return err
	}

	// Use the salvaged rows of mirrored tables only if the mirror is not whole, or if a power cut left it outdated.
	latest, _, err := candidates.Get(db, generationRow)
	if err != nil {
		return err
	}
	generation, _ := wire.Decode[uint64](latest.Value) // The generation is zero if its row was not salvaged.
	mirrorIsBetter := mirrored.whole && mirrored.generation > 0 && mirrored.generation >= generation

	return adoptCandidates(db, func(table string) bool {
		if table == invitesTable || table == string(generations) {
			return false
		}
		return !mirrorIsBetter || slices.Contains(standaloneTables, table)
	})
}

// gatherCandidates fills the candidates table from the writes that can be read in the damaged database at path.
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

// keepLatest makes each write the candidate for its key, unless a newer write to that key has been found.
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

// adoptCandidates empties the candidates table. Signed records move to [SalvagedRecords], the rows of wanted tables
// move to those tables, and all other candidates are dropped.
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
