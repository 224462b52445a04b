package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/fault"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/record"
)

// A File is one file of a dataset.
type File struct {
	Path Path  `json:"path"`
	Size int64 `json:"size"`
	// BLAKE3 is what b3sum prints, and Adler32 is eight hex digits.
	BLAKE3     string            `json:"blake3"`
	Adler32    string            `json:"adler32"`
	ModTime    time.Time         `json:"mtime"`
	Executable bool              `json:"executable"`
	Attrs      map[string]string `json:"attrs"`
}

// A Replica is what one site says that it holds of a dataset.
type Replica struct {
	Site     string `json:"site"`
	Files    int64  `json:"files"`
	Bytes    int64  `json:"bytes"`
	Complete bool   `json:"complete"`
}

// Datasets yields the datasets that match a pattern, by name. An empty pattern matches all.
func (n *Node) Datasets(ctx context.Context, pattern catalog.Pattern) iter.Seq2[catalog.Dataset, error] {
	return func(yield func(catalog.Dataset, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		pattern, err := n.learnPattern(ctx, cmp.Or(pattern, "*"))
		if err != nil {
			yield(catalog.Dataset{}, err)
			return
		}
		// Totals that need manifests get a little time, and are otherwise marked as estimates.
		resolving, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		for dataset, err := range n.catalog.Datasets(pattern) {
			if err == nil && dataset.Estimated && n.transfer.Resolve(resolving, dataset.Name) == nil {
				dataset, err = n.catalog.Dataset(dataset.Name)
			}
			if !yield(dataset, err) {
				return
			}
		}
	}
}

// learnPattern checks a pattern, and catches up on what it could match.
func (n *Node) learnPattern(ctx context.Context, pattern catalog.Pattern) (catalog.Pattern, error) {
	pattern, err := catalog.ParsePattern(string(pattern))
	if err != nil {
		return "", err
	}
	var topics []record.Topic
	if name, err := catalog.ParseName(string(pattern)); err == nil {
		topics = append(topics, name.Topic())
	} else if scope := pattern.Scope(); scope != "" {
		topics = append(topics, record.Topic{Scope: scope})
	}
	return pattern, n.neighbours.refresh(ctx, topics...)
}

// learn checks a dataset's name, and catches up on its publications.
func (n *Node) learn(ctx context.Context, name catalog.Name) (catalog.Dataset, error) {
	if _, err := catalog.ParseName(string(name)); err != nil {
		return catalog.Dataset{}, err
	}
	known := func() bool { return n.catalog.Has(name) }
	err := n.neighbours.consult(ctx, known, name.Topic())
	if errors.As(err, new(*unreachableError)) && !known() {
		return catalog.Dataset{}, fault.NotFound("the dataset is not known here, and %w", err)
	}
	if err := n.neighbours.tolerate(err); err != nil {
		return catalog.Dataset{}, err
	}
	if !known() { // so that there are names to suggest
		ctx, cancel := context.WithTimeout(ctx, longGrace)
		defer cancel()
		if _ = n.neighbours.refresh(ctx, record.Topic{Scope: name.Scope()}); !slices.Contains(n.ledger.Log.Scopes(), name.Scope()) {
			_ = n.neighbours.refresh(ctx)
		}
	}
	return n.catalog.Dataset(name)
}

// Files yields a dataset's files, by path. If part of the list cannot be had, it yields the rest
// and then an error.
func (n *Node) Files(ctx context.Context, name catalog.Name) iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		ctx, leave := n.enter(ctx)
		defer leave()
		if _, err := n.learn(ctx, name); err != nil {
			yield(File{}, err)
			return
		}
		incomplete := n.transfer.Resolve(ctx, name)
		for item, err := range n.catalog.Entries(name, "") {
			if (err != nil || item.Kind != manifest.Folder) && !yield(describeFile(item), err) {
				return
			}
		}
		if incomplete != nil {
			yield(File{}, incomplete)
		}
	}
}

func describeFile(item manifest.Item) File {
	return File{
		Path: Path(item.Path), Size: item.Size, BLAKE3: item.Hash.String(), Adler32: fmt.Sprintf("%08x", item.Adler32),
		ModTime: time.Unix(0, item.ModTime).UTC(), Executable: item.Kind == manifest.Executable, Attrs: map[string]string{},
	}
}

// Locate asks the sites that are online what they hold of a dataset, or of the one file at path
// if that is not empty. Guests are left out, since their copies do not count.
func (n *Node) Locate(ctx context.Context, name catalog.Name, path Path) ([]Replica, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	if _, err := n.learn(ctx, name); err != nil {
		return nil, err
	}
	holdings, err := n.transfer.Locate(ctx, name, string(path))
	if err != nil {
		return nil, err
	}
	var replicas []Replica
	for _, h := range holdings {
		if member, ok := n.ledger.Member(h.Member); ok && member.Holds() {
			replicas = append(replicas, Replica{member.Name, h.Files, h.Bytes, h.Complete})
		}
	}
	slices.SortFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Site, b.Site) })
	return replicas, nil
}
