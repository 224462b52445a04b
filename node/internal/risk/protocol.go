package risk

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/wire"
)

const (
	// Protocol is the ID of the protocol that [Monitor.Serve] answers.
	Protocol = "/ferry/inventory/1"
	// BatchLen is the most datasets that are counted, or asked about, at once.
	BatchLen = 128
	// maxPages is the most pages in one inventory. The inventory of a larger dataset is cut short.
	maxPages = 1 << 18
	// pagesPerMessage is the most pages in one inventoryMessage.
	pagesPerMessage = 64
)

// An inventoryRequest is answered with one or more messages for each dataset, in order.
type inventoryRequest struct {
	Datasets []catalog.Name `cbor:"1,keyasint"`
}

// An inventoryMessage is a piece of one dataset's inventory. Only the last piece has Version and RootOwner.
type inventoryMessage struct {
	// Version is set if the inventory lists every page of this version of the dataset.
	Version catalog.Version `cbor:"1,keyasint,omitempty"`
	// RootOwner is the key of the node in whose storage root the files are, if that is another node.
	RootOwner []byte          `cbor:"2,keyasint,omitempty"`
	Pages     []pageInventory `cbor:"3,keyasint,omitempty"`
	// More is set if the next message is about the same dataset.
	More bool `cbor:"4,keyasint,omitempty"`
}

// A pageInventory gives the chunks of a page that are in the dataset, and those that a site has on disk and on tape.
type pageInventory struct {
	Page chunk.Hash `cbor:"1,keyasint"`
	All  ranges.Set `cbor:"2,keyasint,omitempty"`
	Disk ranges.Set `cbor:"3,keyasint,omitempty"`
	Tape ranges.Set `cbor:"4,keyasint,omitempty"`
}

func (p pageInventory) malformed() bool { return !p.All.Valid() || !p.Disk.Valid() || !p.Tape.Valid() }

// An inventory says which files of a dataset one site has.
type inventory struct {
	// version is set if all has every file of this version of the dataset.
	version catalog.Version
	// rootOwner is the other node in whose storage root the site has the files, or "".
	rootOwner peer.ID
	// all has the dataset's files, as far as the site knows them. disk and tape have the site's copies.
	all, disk, tape fileSet
}

func newInventory() inventory { return inventory{all: fileSet{}, disk: fileSet{}, tape: fileSet{}} }

func (i *inventory) add(m inventoryMessage) {
	i.version = m.Version
	i.rootOwner = peer.ID(m.RootOwner)
	for _, p := range m.Pages {
		i.all[p.Page] = p.All
		if len(p.Disk) > 0 {
			i.disk[p.Page] = p.Disk
		}
		if len(p.Tape) > 0 {
			i.tape[p.Page] = p.Tape
		}
	}
}

// Serve answers one request for inventories. Any member may ask, because an inventory has only page hashes and chunk
// numbers, and no file's name or contents.
func (m *Monitor) Serve(stream *p2p.Stream) error {
	request, err := wire.Receive[inventoryRequest](stream)
	if err != nil {
		return err
	}
	if len(request.Datasets) > BatchLen {
		return fmt.Errorf("a request for inventories is over the limit of %d datasets", BatchLen)
	}

	send := func(message inventoryMessage) error { return wire.Send(stream, message) }
	for _, name := range request.Datasets {
		if _, err := catalog.ParseName(string(name)); err != nil {
			return err
		}
		m.noticeInventoryRequest(name)
		if err := m.Counter.sendInventory(name, send); err != nil {
			return err
		}
	}
	return nil
}

// sendInventory passes this site's inventory of a dataset to send, message by message.
func (c *Counter) sendInventory(name catalog.Name, send func(inventoryMessage) error) error {
	if !c.Catalog.Has(name) || !c.Site.HasHeld(name) {
		return send(inventoryMessage{})
	}
	before := c.resolvedVersion(name)
	held := c.Site.Held(name)

	var m inventoryMessage
	pages := 0
	for part, err := range c.Catalog.Parts(name) {
		if err != nil {
			return err
		}
		pages++
		if pages > maxPages {
			break
		}
		if len(m.Pages) == pagesPerMessage {
			if err := send(inventoryMessage{Pages: m.Pages, More: true}); err != nil {
				return err
			}
			m.Pages = nil
		}

		disk, tape := held(part)
		m.Pages = append(m.Pages, pageInventory{Page: part.Page, All: part.Chunks, Disk: disk, Tape: tape})
	}

	m.RootOwner = []byte(c.Site.RootOwner(name))

	// The inventory names a version only if it was not cut short, and no publication arrived during the scan.
	if pages <= maxPages && c.resolvedVersion(name) == before {
		m.Version = before
	}
	return send(m)
}

// resolvedVersion returns a dataset's version if this site has all of its list of files, and otherwise "".
func (c *Counter) resolvedVersion(name catalog.Name) catalog.Version {
	dataset, err := c.Catalog.Dataset(name)
	if err != nil || !c.Catalog.Resolved(name) {
		return ""
	}
	return dataset.Version
}

// inventories asks a site, which may be this site, for its inventories of some datasets. After a failure, it returns
// the inventories that it has got so far.
func (c *Counter) inventories(ctx context.Context, id peer.ID, names []catalog.Name) []inventory {
	if id == c.Self {
		return c.ownInventories(names)
	}

	stream, err := c.Site.Open(ctx, id, Protocol)
	if err != nil {
		return nil
	}
	defer stream.Close()
	if err := wire.Send(stream, inventoryRequest{Datasets: names}); err != nil {
		return nil
	}

	var all []inventory
	for range names {
		received, err := receiveInventory(stream)
		if err != nil {
			break
		}
		all = append(all, received)
	}
	return all
}

func (c *Counter) ownInventories(names []catalog.Name) []inventory {
	var all []inventory
	for _, name := range names {
		own := newInventory()
		err := c.sendInventory(name, func(m inventoryMessage) error {
			own.add(m)
			return nil
		})
		if err != nil {
			break
		}
		all = append(all, own)
	}
	return all
}

// receiveInventory reads the messages of one inventory. It fails if the peer sends more than the limits allow.
func receiveInventory(stream *p2p.Stream) (inventory, error) {
	received := newInventory()
	for range maxPages/pagesPerMessage + 1 {
		m, err := wire.Receive[inventoryMessage](stream)
		if err != nil {
			return received, err
		}
		if len(m.Pages) > pagesPerMessage || slices.ContainsFunc(m.Pages, pageInventory.malformed) {
			break
		}

		received.add(m)
		if !m.More {
			return received, nil
		}
	}
	return received, wire.ErrMalformed
}
