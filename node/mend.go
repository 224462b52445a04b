package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/catalogdb"
)

// MendOptions name a dataset that lacks a publication, or a publication's list of files.
type MendOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Message string       `json:"message,omitempty"`
	// DryRun only says what would be done.
	DryRun bool `json:"dry_run,omitempty"`
}

// A LostPublication is a publication that is written off, or that was.
type LostPublication struct {
	Version catalog.Version `json:"version"`
	// By is the name of its author. It is empty, like the remaining fields, if not even the record has arrived.
	By   string    `json:"by,omitempty"`
	Time time.Time `json:"time,omitzero"`
	catalog.Changes
}

// A MendResult describes the dataset afterwards, and names up to a thousand publications of each kind.
type MendResult struct {
	catalog.Dataset
	WrittenOff []LostPublication `json:"written_off"`
	Restored   []LostPublication `json:"restored"`
	Warnings   []string          `json:"warnings,omitempty"`
}

// Mend makes a dataset whole again by writing off the publications whose lists of files, or whose records, no site in
// reach has. It fails if nothing is missing. It deletes nothing, and a publication that turns up later is restored. It
// takes the right to publish in the dataset's scope.
func (n *Node) Mend(ctx context.Context, o MendOptions) (MendResult, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if err := n.mayPublish(o.Dataset); err != nil {
		return MendResult{}, err
	}
	if _, err := n.learnReadable(ctx, o.Dataset); err != nil {
		return MendResult{}, err
	}

	warnings := n.askWitnesses(ctx, o.Dataset)
	plan, err := n.mender.Mend(ctx, o.Dataset, o.Message, o.DryRun)
	if err != nil {
		return MendResult{}, err
	}

	result := MendResult{WrittenOff: n.describeLost(plan.Lost), Restored: n.describeLost(plan.Found), Warnings: warnings}
	result.Dataset, err = n.catalog.Dataset(o.Dataset)
	result.Restricted = !n.access(o.Dataset).Open
	return result, err
}

func (n *Node) describeLost(publications []catalogdb.MissingPublication) []LostPublication {
	described := []LostPublication{}
	for _, p := range publications[:min(len(publications), maxProblems)] {
		lost := LostPublication{Version: catalogdb.VersionAfter(p.ID), Time: p.Time, Changes: p.Changes}
		if p.Author != "" {
			lost.By = n.ledger.Name(p.Author)
		}
		described = append(described, lost)
	}
	return described
}

// askWitnesses catches up with the sites that are likeliest to have what a dataset lacks: its authors, the keepers of
// its lists, and this node's neighbours. It returns warnings about those that are silent or too old for a mending.
func (n *Node) askWitnesses(ctx context.Context, name catalog.Name) (warnings []string) {
	witnesses := map[peer.ID]bool{}
	for _, id := range slices.Concat(n.catalog.Authors(name), n.lists.Keepers(name), n.neighbours.connected()) {
		if id != n.host.ID() && n.ledger.CheckMember(id) == nil {
			witnesses[id] = true
		}
	}

	ctx, cancel := context.WithTimeout(ctx, 2*probeTimeout)
	defer cancel()
	var mu sync.Mutex
	var silent, old []string
	var asking sync.WaitGroup
	for id := range witnesses {
		asking.Go(func() {
			err := listsView{n}.CatchUp(ctx, id, name)
			isOld := err == nil && meshView{n}.Member(id).Holds() && n.lists.RunsFirstRelease(ctx, id)

			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				silent = append(silent, n.ledger.Name(id))
			} else if isOld {
				old = append(old, n.ledger.Name(id))
			}
		})
	}
	asking.Wait()

	warn := func(format string, sites []string) {
		if len(sites) > 0 {
			slices.Sort(sites)
			warnings = append(warnings, fmt.Sprintf(format, strings.Join(sites, ", ")))
		}
	}
	warn("no answer came from %s; a publication that turns up there later is restored", silent)
	warn("ferry is too old at %s, where the dataset stays incomplete until it is upgraded", old)
	return warnings
}
