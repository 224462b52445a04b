package node

import (
	"cmp"
	"context"
	"slices"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node/internal/choice"
	"github.com/ferrymesh/ferry/transfer"
)

// A Replica is what one site says that it holds of a dataset.
type Replica struct {
	Site     string `json:"site"`
	Files    int64  `json:"files"`
	Bytes    int64  `json:"bytes"`
	Complete bool   `json:"complete"`
	// OnDisk and OnTape count the Files that are on disk and on tape. A file may be on both.
	OnDisk int64 `json:"on_disk"`
	OnTape int64 `json:"on_tape"`
	// Folder is where the site has the dataset, or some of it. If the caller named files, Folder is empty, and Paths
	// has the location of each of those files that the site holds.
	Folder Path   `json:"folder,omitempty"`
	Paths  []Path `json:"paths,omitempty"`
}

// LocateOptions ask about a whole dataset or, if Files is not empty, about some of its files.
type LocateOptions struct {
	Dataset catalog.Name `json:"dataset"`
	Files   []Path       `json:"files,omitempty"`
}

// Locate asks the sites that are online what they hold. Guests are left out, since their copies do not count.
func (n *Node) Locate(ctx context.Context, o LocateOptions) (replicas []Replica, _ error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	paths, err := choice.CheckPaths(o.Files)
	if err != nil {
		return nil, err
	}
	if _, err := n.lookup.Readable(ctx, o.Dataset); err != nil {
		return nil, err
	}

	holdings, err := n.transfer.Locate(ctx, o.Dataset, paths)
	for _, h := range holdings {
		if member, known := n.ledger.Member(h.Member); known && member.IsSite() {
			replicas = append(replicas, describeReplica(member.Name, h, paths))
		}
	}
	slices.SortFunc(replicas, func(a, b Replica) int { return cmp.Compare(a.Site, b.Site) })
	return replicas, err
}

// describeReplica converts a site's answer about the given paths, or about the whole dataset if there are none.
func describeReplica(site string, h transfer.Holding, paths []string) Replica {
	r := Replica{Site: site, Files: h.Files, Bytes: h.Bytes, Complete: h.Complete, OnDisk: h.OnDisk, OnTape: h.OnTape}
	for i, folder := range h.Folders {
		if len(paths) == 0 {
			r.Folder = Path(folder)
		} else if folder != "" {
			r.Paths = append(r.Paths, Path(folder+"/"+paths[i]))
		}
	}
	return r
}
