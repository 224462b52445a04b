package scenario

import (
	"slices"
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/simtape"
	"github.com/ferrymesh/ferry/simulation/internal/topology"
)

// A Plan describes one run completely: every default is filled in, and every random choice is made. Sites, datasets
// and links are referred to by their indexes in Sites, Datasets and Graph.Links.
type Plan struct {
	Name string
	Seed int64
	// SizeOnly is set if files have a size but no bytes.
	SizeOnly bool
	// Stop, unless it is zero, is the time at which the run ends even if work remains.
	Stop time.Duration
	// StallTimeout is how long the mesh may make no progress, after the last event, before the checker reports the
	// unfinished work. A scenario calls it patience.
	StallTimeout time.Duration
	// Idle is how long the mesh's traffic is measured after its work is done.
	Idle time.Duration

	Graph *topology.Graph
	// Window is the most bytes that one connection keeps in flight.
	Window int64
	MTU    int
	// OnlyNeighbours is set if firewalls allow connections only between sites that a link joins directly.
	OnlyNeighbours bool

	// Sites has an entry for each vertex that runs a node, in the order of the vertices.
	Sites []Site
	// Founder is the site that creates the mesh.
	Founder  int
	Datasets []Dataset
	// Events are in order of time.
	Events []Event
}

// A Site describes the machine on which one node runs.
type Site struct {
	// Vertex is the site's index in the graph's vertices.
	Vertex int
	// DialOnly is set if the site accepts no connections.
	DialOnly bool
	// Uplink and DiskRate are in bytes a second. Zero means no limit.
	Uplink, DiskRate float64
	// Disk is the disk's size in bytes.
	Disk int64
	// Tape is nil if the site has no tape library.
	Tape *simtape.Config
}

// SiteName returns the name of the i'th site.
func (p *Plan) SiteName(i int) string { return p.Graph.Vertices[p.Sites[i].Vertex].Name }

// SiteTags returns the tags of the i'th site.
func (p *Plan) SiteTags(i int) map[string]string { return p.Graph.Vertices[p.Sites[i].Vertex].Tags }

// A Dataset lists all the files that will be published under one name during the run.
type Dataset struct {
	Name  catalog.Name
	Files []File
}

// A File is a file that will be published.
type File struct {
	Path string
	Size int64
}

// A Kind says what an event does.
type Kind string

// The kinds of event that are work: commands that a site's users or admin run.
const (
	Publish   Kind = "publish"
	Subscribe Kind = "subscribe"
	Get       Kind = "get"
	Replicate Kind = "replicate"
	SetLink   Kind = "link set"
	Configure Kind = "settings"
	AddRule   Kind = "rule"
	Clean     Kind = "clean"
)

// The kinds of event that are faults.
const (
	Crash     Kind = "crash"
	Restart   Kind = "restart"
	Partition Kind = "partition"
	Slow      Kind = "slow"
	Corrupt   Kind = "corrupt"
	LoseDisk  Kind = "lose-disk"
)

// Forever is the length of a fault that never ends.
const Forever time.Duration = -1

// An Event is a piece of work or a fault. Its kind says which of the other fields apply.
type Event struct {
	Kind Kind
	// At counts from the moment when the mesh has formed.
	At time.Duration
	// Sites are the sites at which the event happens.
	Sites []int

	// Dataset is the dataset of a Publish, Get or Replicate. A Publish adds the dataset's Files[First:End].
	Dataset, First, End int
	// Pattern chooses the datasets of a Subscribe or Clean.
	Pattern catalog.Pattern
	// Priority is the priority of a Replicate's job.
	Priority int
	// Group is the group whose share of a link a Get or Replicate uses.
	Group string

	// Link is the change that a SetLink makes to the links with Peers, or to the default link if Peers is nil.
	Link  *node.LinkOptions
	Peers []int
	// Settings is the change that a Configure makes.
	Settings *node.Settings
	// Rule is the rule that an AddRule adds.
	Rule *node.RuleOptions

	// For is how long a fault lasts, or the interval at which a Clean is repeated.
	For time.Duration
	// Links are the links that a Slow limits to Rate bytes a second.
	Links []int
	Rate  float64
	// Random is a random number, from which a Corrupt chooses the file and the byte to damage.
	Random uint64
}

// IsFault reports whether the event is a fault, as opposed to work.
func (e Event) IsFault() bool { return slices.Contains(faultKinds, e.Kind) }
