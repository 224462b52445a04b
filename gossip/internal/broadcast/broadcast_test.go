package broadcast

import (
	"encoding/hex"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/ferrymesh/ferry/internal/check"
)

func TestPubsubWorksWithMoreScopesThanFitInItsGreeting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := check.Must(mocknet.FullMeshLinked(2))
		defer network.Close()

		received := make(chan string, 1)
		start := func(i int, receive Receiver) *Topics {
			topics := check.Must(New(t.Context(), network.Hosts()[i], "test", receive, slog.New(slog.DiscardHandler)))
			topics.Join(commonScope)
			for scope := range 5000 {
				topics.Join(fmt.Sprintf("%064d", scope))
			}
			return topics
		}
		sender := start(0, func(peer.ID, []byte) bool { return true })
		start(1, func(_ peer.ID, data []byte) bool {
			received <- string(data)
			return true
		})
		check.Equal(t, len(sender.joined), maxScopeTopics+1)

		check.OK(t, network.ConnectAllButSelf())
		time.Sleep(newScopePeriod + time.Second)
		sender.Publish(fmt.Sprintf("%064d", 4999), []byte("news"))
		time.Sleep(time.Second)
		check.Equal(t, len(received), 1)
		check.Equal(t, <-received, "news")
	})
}

func TestTopicNamesAndMessageIDsAreThoseOfTheFirstRelease(t *testing.T) {
	// This is the start of the BLAKE3 hash of "abc".
	id := messageID(&pb.Message{Data: []byte("abc")})
	check.Equal(t, hex.EncodeToString([]byte(id)), "6437b3ac38465133ffb63b75273a8db548c55846")

	network := check.Must(mocknet.WithNPeers(1))
	defer network.Close()
	topics := check.Must(New(t.Context(), network.Hosts()[0], "mesh", nil, slog.New(slog.DiscardHandler)))
	check.Equal(t, topics.join(commonScope).handle.String(), "ferry/1/mesh/")
	check.Equal(t, topics.join("cms").handle.String(), "ferry/1/mesh/cms")
}
