package transfer

import (
	"errors"
	"fmt"

	"github.com/ferrymesh/ferry/internal/manifest"
)

// A Fault says where the cause of a problem lies.
type Fault string

// The faults.
const (
	// SourceFault is that no holder is online, or has a good copy.
	SourceFault Fault = "source"
	// PathFault is that a holder is there, and no route to it works.
	PathFault        Fault = "path"
	DestinationFault Fault = "destination"
)

// Causes of problems.
var (
	// ErrNoHolder goes away by itself when a holder comes back, or a route to one does.
	ErrNoHolder = errors.New("no site that is online has it")
	// ErrNotListed is that of a path which was asked for by name.
	ErrNotListed = errors.New("the dataset has no such file")
)

// Fault says whose fault a problem is.
func (p Problem) Fault() Fault { return faultOf(p.Err) }

func faultOf(err error) Fault {
	switch {
	case errors.As(err, new(pathError)), errors.As(err, new(noRouteError)), obstacleOf(err) != nil:
		return PathFault
	case errors.Is(err, ErrNoHolder), errors.Is(err, ErrNotListed), errors.As(err, new(*badChunkError)):
		return SourceFault
	default:
		return DestinationFault
	}
}

// A pathError is a failure of a lane or a stream.
type pathError struct{ error }

func (e pathError) Unwrap() error { return e.error }

// A noRouteError is an [ErrNoHolder] for which the holders are not to blame.
type noRouteError struct{ troubles string }

func (e noRouteError) Error() string      { return "no route to a holder works" + e.troubles }
func (noRouteError) Is(target error) bool { return target == ErrNoHolder }

// A writeError is a failure of the destination, for which no source is to blame.
type writeError struct{ error }

func (e writeError) Unwrap() error { return e.error }

func isWriteError(err error) bool { return errors.As(err, new(writeError)) }

// A badChunkError is bytes that do not hash to what was published.
type badChunkError struct {
	manifest.Item
	number int64
}

func (b *badChunkError) Error() string { return fmt.Sprintf("its copy of %q is damaged", b.Path) }
