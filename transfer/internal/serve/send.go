package serve

import (
	"errors"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/content"
	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/manifest"
	"github.com/ferrymesh/ferry/internal/ranges"
	"github.com/ferrymesh/ferry/internal/replica"
	"github.com/ferrymesh/ferry/transfer/internal/protocol"
)

// sendLocalSpan responds to a call from this site's own files.
func (c *serverConn) sendLocalSpan(call *call) error {
	copies := c.options.Copies.Reader(call.Dataset)
	defer copies.Close()
	c.options.Site.Used(call.Dataset)

	for item, chunks := range call.page.Items(call.Chunks) {
		if err := c.sendFile(call, copies, item, chunks); err != nil {
			return err
		}
	}
	return nil
}

// sendFile sends the status and some chunks of one file. The chunks are numbered as in the page.
func (c *serverConn) sendFile(call *call, copies *replica.Reader, item manifest.Item, chunks ranges.Range) error {
	file, err := c.openFile(copies, call.Dataset, item, chunks)
	if err != nil {
		c.options.Log.Debug("cannot send a file", "dataset", call.Dataset, "path", item.Path, "reason", err)
		return c.writer.WriteStatus(protocol.Absent)
	}
	defer file.Close()

	if err := c.writer.WriteStatus(protocol.Present); err != nil {
		return err
	}
	offset, length := content.Extent(item.Size, item.ToFileChunks(chunks))
	if err := c.options.Content.Send(c.writer, file, offset, length); err != nil {
		return err
	}
	call.Sent(length)
	return nil
}

// openFile opens a file that has the given chunks. It looks among the running pulls first, and then among the site's
// copies. A pull records a file as held before it stops offering the file, so in this order no file is missed.
func (c *serverConn) openFile(
	copies *replica.Reader, name catalog.Name, item manifest.Item, chunks ranges.Range,
) (disk.File, error) {
	if partial := c.options.Availability.partialOfferWith(name, item.Page, chunks); partial != nil {
		if file, err := partial.open(item); err == nil {
			return file, nil
		}
	}

	file, err := c.options.Files.Open(copies, name, item)
	if !errors.Is(err, replica.ErrTouched) {
		return file, err
	}
	if err := c.awaitRehash(copies, item); err != nil {
		return nil, err
	}
	return c.options.Files.Open(copies, name, item)
}

// awaitRehash hashes a file whose modification time has changed, and sends keep-alives meanwhile.
func (c *serverConn) awaitRehash(copies *replica.Reader, item manifest.Item) error {
	done := make(chan struct{})
	c.tasks.Go(func() {
		defer close(done)
		_ = copies.Rehash(c.ctx, item) // If this fails, so does the next attempt to open the file.
	})
	return c.writer.Await(done)
}
