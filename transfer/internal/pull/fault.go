package pull

import (
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
	"github.com/ferrymesh/ferry/transfer/internal/route"
)

// A Fault says where the cause of a problem lies. Its values are stored with jobs.
type Fault string

// The faults.
const (
	// SourceFault means that no holder is online, or that none has a good copy.
	SourceFault Fault = "source"
	// PathFault means that a holder is there, but no route to it works.
	PathFault Fault = "path"
	// DestinationFault means that the cause lies at this site, such as a full disk.
	DestinationFault Fault = "destination"
)

// ErrNotListed is the problem of a path that was asked for by name, and that the dataset does not have.
var ErrNotListed = errors.New("the dataset has no such file")

// faultOf classifies an error. Any error that it does not know is the destination's.
func faultOf(err error) Fault {
	switch {
	case errors.As(err, new(pathError)), errors.As(err, new(noRouteError)), protocol.RefusalOf(err) != nil:
		return PathFault
	case errors.Is(err, route.ErrNoHolder), errors.Is(err, ErrNotListed), errors.As(err, new(*badChunkError)):
		return SourceFault
	default:
		return DestinationFault
	}
}

// A pathError is the failure of a lane or a stream.
type pathError struct{ error }

func (e pathError) Unwrap() error { return e.error }

// A noRouteError is a [route.ErrNoHolder] for which the routes are to blame, and not the holders.
type noRouteError struct {
	troubles string // from pull.troubles
}

func (e noRouteError) Error() string      { return "no route to a holder works" + e.troubles }
func (noRouteError) Is(target error) bool { return target == route.ErrNoHolder }

// A writeError is a failure to write at the destination. No source is to blame, so it ends the whole pull.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

func isWriteError(err error) bool { return errors.As(err, new(writeError)) }

// A badChunkError says that a source has sent a chunk that does not match its published hash.
type badChunkError struct {
	manifest.Item
	number int64 // of the chunk, as in the page
}

func (b *badChunkError) Error() string { return fmt.Sprintf("its copy of %q is damaged", b.Path) }
