package p2p

import (
	"context"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
)

// handshakeWithSilentPeer runs a handshake on a connection whose other end never reads or writes.
func handshakeWithSilentPeer(ctx context.Context) error {
	near, far := net.Pipe()
	defer far.Close()
	d := check.Must(newDialer(newKey(), nil))
	_, _, err := d.handshake(ctx, near, "silent", hello{Purpose: forMesh})
	return err
}

func TestOnlyAHandshakeThatTimesOutMeansOverload(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var h Host
		err := handshakeWithSilentPeer(t.Context())
		check.Fails(t, err, "did not answer in time")
		check.That(t, errors.Is(err, context.DeadlineExceeded), "%v does not wrap the context's error", err)
		check.That(t, h.Overloaded("silent", err), "%v does not count as overload", err)

		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		err = handshakeWithSilentPeer(ctx)
		check.That(t, errors.Is(err, context.Canceled), "%v does not wrap the context's error", err)
		check.That(t, !h.Overloaded("silent", err), "%v counts as overload", err)
	})
}

func TestRetriesEndWithTheOverloadTheTimeoutOrTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// retry calls a member that is overloaded for some attempts, and then refuses.
		retry := func(ctx context.Context, overloadedFor int) (attempts int, err error) {
			err = new(Host).RetryWhileOverloaded(ctx, "silent", func() error {
				attempts++
				if attempts > overloadedFor {
					return errors.New("refused")
				}
				return handshakeWithSilentPeer(ctx)
			})
			return attempts, err
		}

		attempts, err := retry(t.Context(), 2)
		check.Equal(t, attempts, 3)
		check.Fails(t, err, "refused")

		attempts, err = retry(t.Context(), 100)
		check.Equal(t, attempts, int(OverloadTimeout/handshakeTimeout)+1)
		check.Fails(t, err, "did not answer in time")

		ctx, cancel := context.WithTimeout(t.Context(), handshakeTimeout*3/2)
		defer cancel()
		attempts, _ = retry(ctx, 100)
		check.Equal(t, attempts, 2)
	})
}
