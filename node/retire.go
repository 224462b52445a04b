package node

import (
	"context"

	"github.com/ferrymesh/ferry/catalog"
)

// A Retirement says how far a site has come in handing its data over.
type Retirement struct {
	Retiring bool `json:"retiring"`
	// Done is set once the mesh would lose nothing if the site left.
	Done bool `json:"done"`
	// Datasets counts the datasets that still depend on the site, and Files and Bytes count their files here. Waiting
	// gives the reason for each, up to a thousand.
	Datasets int64                   `json:"datasets"`
	Files    int64                   `json:"files"`
	Bytes    int64                   `json:"bytes"`
	Waiting  map[catalog.Name]string `json:"waiting"`
}

// Retire starts to retire this site if on is true, and stops that if it is false. A retiring site gives up its shares
// of the rules, has other sites fetch the files that only it has, and then empties its storage root. That work goes on
// while the node serves.
//
// If the site has already retired, Retire checks again, since the site may have published meanwhile, or another site
// may have lost a copy.
func (n *Node) Retire(ctx context.Context, on bool) (Retirement, error) {
	ctx, leave := n.life.Enter(ctx)
	defer leave()
	if err := n.access.MayHold(); err != nil {
		return Retirement{}, err
	}

	if on == n.quota.Settings().Retiring {
		if n.retire.Status().Done {
			n.retire.Recheck(ctx)
		}
		return n.Retirement(), nil
	}

	n.retire.Forget()
	if err := n.setRetiring(on); err != nil {
		return Retirement{}, err
	}
	n.retire.Wake()
	if !n.options.Transient {
		if err := n.scheduler.NoticeAll(ctx); err != nil {
			return Retirement{}, err
		}
	}
	return n.Retirement(), nil
}

func (n *Node) setRetiring(on bool) error {
	defer n.lockSettings()()
	defer n.on.quotaChanged.fire()
	settings := n.quota.Settings()
	settings.Retiring = on
	return n.quota.Configure(settings)
}

// Retirement returns what the site found when it last went through its datasets.
func (n *Node) Retirement() Retirement {
	status := n.retire.Status()
	return Retirement{
		Retiring: n.quota.Settings().Retiring,
		Done:     status.Done,
		Datasets: status.Datasets,
		Files:    status.Left.Files,
		Bytes:    status.Left.Bytes,
		Waiting:  status.Waiting,
	}
}
