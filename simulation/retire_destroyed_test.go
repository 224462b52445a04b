package simulation

import (
	"testing"
	"time"

	"github.com/ferrymesh/ferry/internal/check"
	"github.com/ferrymesh/ferry/node"
)

func TestRetiringOutlastsADatasetThatIsDestroyedMeanwhile(t *testing.T) {
	inMesh(t, func(t *testing.T, m mesh, founder site) {
		other := m.join(founder, node.RoleSite)
		founder.publishCopy(tiny)
		founder.awaitSites()
		check.Must(founder.Node().Destroy(t.Context(), node.DestroyOptions{Dataset: dataset, Wait: time.Minute}))

		// The search for a keeper waits for a site that is silent, and the destruction takes effect during that wait.
		silent := m.joinAs(founder, node.RoleSite, "atlas")
		silent.awaitSites()
		silent.Crash()
		time.Sleep(time.Until(other.dataset().Destruction) - time.Second)
		check.Must(founder.Node().Retire(t.Context(), true))
		eventually(t, "the site has retired", func() bool { return founder.Node().Retirement().Done })
	})
}
