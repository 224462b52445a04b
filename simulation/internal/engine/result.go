package engine

import (
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/node"
	"github.com/ferrymesh/ferry/simulation/internal/scenario"
	"github.com/ferrymesh/ferry/simulation/internal/simnet"
)

// A Result holds the measurements of one run. Times count from when the mesh had formed, and sites are referred to by
// their indexes in the plan.
type Result struct {
	// Setup is how long forming the mesh took.
	Setup time.Duration
	// End is when the run's work was over.
	End time.Duration
	// Stopped is set if the plan's stop time ended the run.
	Stopped bool
	// Violations describe the promises that were broken.
	Violations []string

	Sites     []SiteResult
	Loads     []simnet.Load // two for each link of the graph: from A to B, and from B to A
	Transfers []Transfer
	Routes    []Route
	Timeline  []Sample
	Gossip    []Delivery
	Lookups   []Lookup
	// IdleRate is the mean bytes a second that an idle node sent, or zero if the plan has no idle time.
	IdleRate float64
	// Connections is how many connections were open at the end.
	Connections int

	// Rules are the rules, with their states at the end.
	Rules []node.Rule
	// Lost counts the published files that had no good copy at the end.
	Lost int
	// Mounts counts the tape mounts of all sites.
	Mounts int
	// BufferPeak is the most bytes of its own published files that any site had on its disk.
	BufferPeak int64
	// Overflows counts the files that a site published when its own published files no longer fitted its disk.
	Overflows int
}

// A SiteResult says how one site fared.
type SiteResult struct {
	simnet.Traffic
	// Shortfall says why the site lacks files that it wanted. It is empty if the site is complete.
	Shortfall string
	// Unreachable is set if the network or a setting kept the site from those files.
	Unreachable bool
}

// A Transfer is one site's subscription to one dataset, or one pull.
type Transfer struct {
	Site    int
	Dataset catalog.Name
	Kind    scenario.Kind
	Bytes   int64
	// End is zero unless the transfer is Done.
	Start, End time.Duration
	Done       bool
}

// A Route is an entry of a site's transfer log. It says how much the site received over one route.
type Route struct {
	node.Transfer
	// At is the entry's start, counted from when the mesh had formed.
	At time.Duration
}

// A Sample is the state of the whole mesh at one time.
type Sample struct {
	At time.Duration
	// Moved counts all bytes that sites have received so far.
	Moved int64
	// Placed counts the bytes of the files that have arrived whole.
	Placed int64
	// Up is how many sites are running a node.
	Up int
}

// A Delivery is the first arrival of a publication at a site.
type Delivery struct {
	Site int
	At   time.Duration
	// Delay is the time since the publication was signed.
	Delay time.Duration
}

// A Lookup is one search of the DHT for the holders of a dataset.
type Lookup struct {
	Site int
	At   time.Duration
	// First is the time that the lookup took to find its first holder, if it found any.
	First time.Duration
	// Took is the time that the lookup ran for.
	Took time.Duration
	// Found counts the holders that the lookup found, and Asked the peers that it asked.
	Found, Asked int
	// Complete is false if the lookup was cancelled because it was no longer needed.
	Complete bool
}

// Progress says how far a run has come.
type Progress struct {
	// Phase is joining, starting, settling, running or idling.
	Phase string
	// Virtual is the virtual time since the mesh formed.
	Virtual time.Duration
	// Share estimates how much of the phase is done, from 0 to 1.
	Share float64
}
