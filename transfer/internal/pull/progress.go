package pull

import (
	"time"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// A Stage is the part of its work that a transfer has reached. Its values are stored with jobs.
type Stage string

// The stages, in order.
const (
	// Discover finds the list of files, the holders and the routes.
	Discover Stage = "discover"
	// Staging checks which files are here already, and waits for room, for a tape, or for a turn at a holder or a link.
	Staging Stage = "stage"
	// Transfer moves the bytes.
	Transfer Stage = "transfer"
	// Register is the last stage, in which all the files are durable and recorded.
	Register Stage = "register"
)

// Progress says how far a transfer has come.
type Progress struct {
	Stage Stage
	// Version is the full name of the version that is being copied, if the request named a version.
	Version catalog.Version

	// Files and Bytes count what is done, whether it was fetched or was there already. Bytes includes the chunks of
	// unfinished files.
	Files, TotalFiles int64
	Bytes, TotalBytes int64
	// Placed is the bytes of the finished files only.
	Placed int64
	// Fetched is the bytes that came from other members.
	Fetched int64

	// Rate is in bytes a second. Left is how long the rest should take, or zero if nothing is moving.
	Rate float64
	Left time.Duration
	// Sources names the routes that are delivering.
	Sources []string
	// Waiting says what is holding the transfer up, if anything is. Queued is set if that is the queue of a link.
	Waiting string
	Queued  bool

	// Failed counts the files that could not be done.
	Failed int64
	// InTheWay counts the failed files at whose path the destination has a different file. NotListed counts the failed
	// files that were asked for by name, and that the dataset does not have.
	InTheWay, NotListed int64
	// Problems lists the first thousand problems.
	Problems []Problem
	// Warnings say which features the destination's file system lacks.
	Warnings []string
}

// A Problem says why one file was not done. A problem without a path concerns the whole dataset.
type Problem struct {
	Path string
	Err  error
}

// Fault says where the cause of the problem lies.
func (p Problem) Fault() Fault { return faultOf(p.Err) }

// A Failure stands for all the files of one page that failed for the same reason. It is stored with jobs.
type Failure struct {
	// Chunks has the chunks of the files, numbered as in the page.
	Chunks ranges.Set `cbor:"1,keyasint"`
	Fault  Fault      `cbor:"2,keyasint"`
	Reason string     `cbor:"3,keyasint"`
}
