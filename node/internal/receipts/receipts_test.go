package receipts

import (
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"

	"github.com/ferrymesh/ferry/internal/catalogdb"
	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/internal/chunk"
	"github.com/ferrymesh/ferry/internal/kv"
	"github.com/ferrymesh/ferry/internal/ranges"
)

// receiptFor returns a receipt for a range of the chunks of one page.
func receiptFor(publisher peer.ID, start, end int64) unsentReceipt {
	part := catalogdb.Part{Page: chunk.Sum([]byte("page")), Chunks: ranges.Of(ranges.New(start, end))}
	return unsentReceipt{To: publisher, Dataset: "cern:run", Part: part}
}

func TestForgettingASentReceiptKeepsTheFilesThatArrivedMeanwhile(t *testing.T) {
	s := New(Options{DB: check.Must(kv.Open(datastore.NewMapDatastore()))})
	publisher := test.RandPeerIDFatal(t)
	stored := receiptFor(publisher, 0, 10)
	check.OK(t, unsentReceipts.Save(s.DB, stored.key(), stored))

	check.OK(t, s.forget([]unsentReceipt{receiptFor(publisher, 0, 4)}))
	rest := []unsentReceipt{receiptFor(publisher, 4, 10)}
	check.Equal(t, check.Must(unsentReceipts.All(s.DB, "")), rest)

	check.OK(t, s.forget(rest))
	check.Equal(t, len(check.Must(unsentReceipts.All(s.DB, ""))), 0)
}

func TestABatchHasOnePublisherOneDatasetAndALimitedSize(t *testing.T) {
	first := unsentReceipt{To: "cern", Dataset: "cern:run"}
	otherPublisher := unsentReceipt{To: "fnal", Dataset: "cern:run"}
	otherDataset := unsentReceipt{To: "cern", Dataset: "cern:other"}

	check.Equal(t, len(firstBatch([]unsentReceipt{first})), 1)
	check.Equal(t, len(firstBatch([]unsentReceipt{first, first, otherPublisher})), 2)
	check.Equal(t, len(firstBatch([]unsentReceipt{first, first, otherDataset})), 2)
	check.Equal(t, len(firstBatch(slices.Repeat([]unsentReceipt{first}, maxParts+1))), maxParts)
}
