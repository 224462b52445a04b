package local

import (
	"cmp"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// AnswerHolding tells a member, which may be this site, what this site has of a dataset or of some of its files.
func (f *Files) AnswerHolding(from peer.ID, request protocol.HoldingRequest) (protocol.HoldingReply, error) {
	name := request.Dataset
	if len(request.Paths) > protocol.MaxPaths || len(request.Hashes) != len(request.Paths) {
		return protocol.HoldingReply{}, wire.ErrMalformed
	}
	if !f.Catalog.Has(name) || !f.Copies.HasHeld(name) {
		return protocol.HoldingReply{}, nil
	}
	if err := f.Access.Check(name, from); err != nil {
		return protocol.HoldingReply{}, err
	}

	copies := f.Copies.Reader(name)
	defer copies.Close()
	if len(request.Paths) > 0 {
		return f.describeFiles(copies, request), nil
	}
	return f.describeDataset(copies, name)
}

// describeFiles says where this site has each file of a request.
func (f *Files) describeFiles(copies *replica.Reader, request protocol.HoldingRequest) protocol.HoldingReply {
	reply := protocol.HoldingReply{
		Folders: make([]string, len(request.Paths)),
		OnTape:  make([]bool, len(request.Paths)),
	}
	for i, path := range request.Paths {
		reply.OnTape[i] = f.onTape(request.Dataset, path, request.Hashes[i])
		if manifest.CheckPath(path) == nil {
			reply.Folders[i], _ = copies.Find(path, request.Hashes[i])
		}
	}
	return reply
}

// onTape reports whether the dataset's file at a path has the given hash, and is on tape.
func (f *Files) onTape(name catalog.Name, path string, hash chunk.Hash) bool {
	if !f.Archive.Has(name) {
		return false
	}
	item, found, _ := f.Catalog.Lookup(name, path)
	taped := f.Archive.Taped(name, item.Page)
	return found && item.Hash == hash && taped.Covers(item.Chunks)
}

// describeDataset sums up what this site has of a dataset. It trusts the holdings in the database, unless the dataset
// is on tape too or a quick look at the disk contradicts them.
func (f *Files) describeDataset(copies *replica.Reader, name catalog.Name) (protocol.HoldingReply, error) {
	dataset, err := f.Catalog.Dataset(name)
	if err != nil {
		return protocol.HoldingReply{}, err
	}
	held, complete, err := f.Copies.HeldTotals(name)
	if err != nil {
		return protocol.HoldingReply{}, err
	}

	reply := protocol.HoldingReply{Files: held.Files, Bytes: held.Bytes, Complete: complete}
	if f.Archive.Has(name) || !copies.QuickCheck() {
		reply, err = f.countFiles(copies, name)
		if err != nil {
			return protocol.HoldingReply{}, err
		}
	}
	reply.Version = dataset.Version

	allOnlyOnTape := reply.Files > 0 && reply.Files <= reply.TapeOnly
	if !allOnlyOnTape {
		reply.Folders = []string{cmp.Or(f.Copies.Folder(name), f.Copies.ReplicaLocation(name))}
	}
	return reply, nil
}

// countFiles fills in the counts of a reply by looking for every file, on the disk and on tape.
func (f *Files) countFiles(copies *replica.Reader, name catalog.Name) (protocol.HoldingReply, error) {
	reply := protocol.HoldingReply{Complete: f.Catalog.Resolved(name)}
	for part, err := range f.Catalog.Parts(name) {
		if err != nil {
			return reply, err
		}
		onDisk, err := copies.Audit(part)
		if err != nil {
			return reply, err
		}
		taped := f.Archive.Taped(name, part.Page)
		if len(part.Chunks.Subtract(onDisk.Chunks).Subtract(taped)) > 0 {
			reply.Complete = false
		}

		part.Chunks = part.Chunks.Intersect(taped)
		tapeOnly, err := f.Catalog.Narrow(name, part, func(item manifest.Item) bool {
			reply.Taped += item.Totals().Files
			return !onDisk.Chunks.Covers(item.Chunks)
		})
		if err != nil {
			return reply, err
		}
		reply.Files += onDisk.Totals.Files + tapeOnly.Totals.Files
		reply.Bytes += onDisk.Totals.Bytes + tapeOnly.Totals.Bytes
		reply.TapeOnly += tapeOnly.Totals.Files
	}
	return reply, nil
}
