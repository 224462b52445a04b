package tape

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/kv"
)

// Destroy removes a dataset's files from the archive and from the index. If the site has no remove command, the files
// stay on tape and are only forgotten.
func (a *Archive) Destroy(ctx context.Context, name catalog.Name) error {
	a.setBad(name, nil)
	if !a.Has(name) {
		return nil
	}

	for {
		batch, more, err := a.firstBatch(name)
		if err != nil {
			return err
		}
		if err := a.runRemove(ctx, name, batch); err != nil {
			return err
		}

		err = a.DB.Update(func(tx *kv.Tx) error {
			for _, f := range batch {
				files.Delete(tx, rowKey(name, f.Entry.Hash))
			}
			if !more {
				datasets.Delete(tx, datasetKey(name))
			}
			// No file counts once the first batch is gone, even if a later batch fails.
			return pages.Clear(tx, datasetKey(name))
		})
		if err != nil || !more {
			return err
		}
	}
}

// firstBatch returns one batch of a dataset's rows in the index, and whether there are more rows.
func (a *Archive) firstBatch(name catalog.Name) (batch []file, more bool, _ error) {
	for f, err := range files.Values(a.DB, datasetKey(name)) {
		if err != nil {
			return nil, false, err
		}
		if len(batch) == a.config.Batch {
			return batch, true, nil
		}
		batch = append(batch, f)
	}
	return batch, false, nil
}

// runRemove runs the remove command for some files, if the site has such a command.
func (a *Archive) runRemove(ctx context.Context, name catalog.Name, batch []file) error {
	if len(a.config.Remove) == 0 || len(batch) == 0 {
		return nil
	}

	requests := make([]request, len(batch))
	for i, f := range batch {
		requests[i] = requestFor(name, &f.Entry)
		requests[i].Volume = f.Volume
	}
	_, err := a.run(ctx, a.config.Remove, requests)
	return err
}
