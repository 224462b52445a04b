package transfer

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/cargo"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
	"github.com/ferrymesh/ferry/transfer/internal/sched"
)

const (
	// serverIdle is how long a lane may ask for nothing. Pullers close theirs well before.
	serverIdle     = 2 * time.Minute
	maxSpanRequest = 4096
)

// A server answers requests for spans.
type server struct {
	engine *Engine

	mu    sync.Mutex
	clear map[*p2p.Lane]bool
}

func newServer(e *Engine) *server { return &server{engine: e, clear: map[*p2p.Lane]bool{}} }

func (s *server) AllowsClear(id peer.ID) bool { return s.engine.mesh.Link(id).Clear }

func (s *server) closeClear(id peer.ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for lane := range s.clear {
		if lane.Peer == id {
			_ = lane.Close()
		}
	}
}

func (s *server) ServeLane(lane *p2p.Lane) {
	if lane.Clear {
		s.mu.Lock()
		s.clear[lane] = true
		s.mu.Unlock()
		defer func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.clear, lane)
		}()
	}
	lane.SetPatience(serverIdle)
	for out := lane.Sender(); ; {
		request, err := wire.ReceiveUpTo[spanRequest](lane, maxSpanRequest)
		if err == nil {
			err = s.send(out, lane.Peer, request)
		}
		if err == nil {
			err = out.Flush()
		}
		if err != nil {
			if !errors.Is(err, io.EOF) {
				s.engine.log.Debug("a lane ended", "site", s.engine.mesh.Name(lane.Peer), "reason", err)
			}
			return
		}
	}
}

func (s *server) send(out p2p.Sender, to peer.ID, request spanRequest) error {
	span := request.Chunks
	if span.Lo < 0 || span.Hi <= span.Lo || span.Len() > sched.MaxSpan {
		return fmt.Errorf("a span must have from 1 chunk to the limit of %d", sched.MaxSpan)
	}
	page, err := s.engine.catalog.Page(request.Dataset, request.Page)
	if err != nil || span.Hi > page.All().Hi {
		return sendStatus(out, restAbsent)
	}
	browser := s.engine.shelf.browse(request.Dataset)
	defer browser.Close()
	sent := &s.engine.lanes.link(to).sent
	for item, part := range page.Items(span) {
		if file := s.open(browser, item, part); file == nil {
			err = sendStatus(out, absent)
		} else {
			offset, length := cargo.Extent(item.Size, item.Own(part))
			if err = sendStatus(out, present); err == nil {
				err = s.engine.cargo.Send(out, file, offset, length)
			}
			if _ = file.Close(); err == nil {
				sent.Add(length)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// open finds chunks in a running pull or among the holdings. A pull records a file as held before
// it stops offering it, so in this order none is missed.
func (s *server) open(b *browser, item manifest.Item, part ranges.Range) disk.File {
	if stall := s.engine.board.stallWith(b.name, item.Page, part); stall != nil {
		if file, err := stall.open(item); err == nil {
			return file
		}
	}
	file, err := b.open(item)
	if err != nil {
		s.engine.log.Debug("cannot send a file", "dataset", b.name, "path", item.Path, "reason", err)
		return nil
	}
	return file
}

func sendStatus(out p2p.Sender, status byte) error {
	_, err := out.Write([]byte{status})
	return err
}
