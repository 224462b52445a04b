package node

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/internal/disk"
	"github.com/ferrymesh/ferry/internal/machine"
	"github.com/ferrymesh/ferry/internal/p2p"
	"github.com/ferrymesh/ferry/internal/record"
	"github.com/ferrymesh/ferry/internal/trust"
	"github.com/ferrymesh/ferry/internal/units"
)

const (
	dialBackProtocol = "/ferry/dial-back/1"
	// A site should be able to have so many files open, and a connection so many bytes in flight.
	enoughFiles, enoughWindow = 16384, 16 << 20
)

// A Health is how a check has come out.
type Health string

// The outcomes. A warning costs speed or reach, and a failure keeps the site from its work.
const (
	Healthy Health = "ok"
	Warning Health = "warning"
	Failing Health = "failed"
)

// A Diagnosis is the outcome of one check.
type Diagnosis struct {
	Check   string `json:"check"`
	Health  Health `json:"health"`
	Finding string `json:"finding"`
	Remedy  string `json:"remedy,omitempty"`
}

// Doctor checks the site, its machine, and how others see it.
func (n *Node) Doctor(ctx context.Context) ([]Diagnosis, error) {
	ctx, leave := n.enter(ctx)
	defer leave()
	reachErr := n.neighbours.consult(ctx, func() bool { return true }, record.Members)
	others := shuffled(n.neighbours.connected())
	others = others[:min(len(others), consulted)]
	all := []Diagnosis{n.checkMembership(), n.checkMesh(others, reachErr), n.checkPort(ctx, others), n.checkClock(ctx, others), n.checkDisk(), checkFiles(), n.checkBuffers()}
	all = append(all, checkDatabase(ctx, n.db))
	for _, alarm := range n.alarms() {
		if alarm.Kind != AlarmMembership && alarm.Kind != AlarmStorage {
			all = append(all, Diagnosis{string(alarm.Kind), Warning, alarm.Message, "`ferry status` shows it for as long as it lasts"})
		}
	}
	return all, context.Cause(ctx)
}

func (n *Node) checkMembership() Diagnosis {
	self := n.ledger.Self()
	remedy, end := "ask an admin to run `ferry grant "+self.Name+" --lifetime D`", time.Unix(self.Expires, 0)
	switch err := self.CheckActive(time.Now()); {
	case err != nil && self.Revoked:
		return Diagnosis{"membership", Failing, err.Error(), "join again, in a new home"}
	case err != nil:
		return Diagnosis{"membership", Failing, err.Error(), remedy}
	case self.Expires != 0 && time.Until(end) < 14*24*time.Hour:
		return Diagnosis{"membership", Warning, "it ends at " + end.UTC().Format(time.RFC3339), remedy}
	default:
		return Diagnosis{"membership", Healthy, fmt.Sprintf("%s is a member, as %s", self.Name, self.Role), ""}
	}
}

func (n *Node) checkMesh(others []peer.ID, err error) Diagnosis {
	switch {
	case err != nil && len(others) == 0:
		return Diagnosis{"mesh", Failing, err.Error(), "see that another site is serving, and that this machine may dial its port; `ferry sites` has the addresses"}
	case len(others) == 0:
		return Diagnosis{"mesh", Healthy, "there is no other site to dial yet", ""}
	default:
		return Diagnosis{"mesh", Healthy, "it is in touch with " + n.namesOf(others), ""}
	}
}

func (n *Node) namesOf(ids []peer.ID) string {
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = n.ledger.Name(id)
	}
	return strings.Join(slices.Sorted(slices.Values(names)), ", ")
}

type dialBack struct {
	Failure string `cbor:"1,keyasint,omitempty"`
}

// answerDialBack dials a member at the addresses on its card, and nowhere else.
func (n *Node) answerDialBack(from peer.ID, _ none) (dialBack, error) {
	ctx, cancel := context.WithTimeout(n.life, probeTimeout)
	defer cancel()
	if err := n.host.TestDial(ctx, from); err != nil {
		return dialBack{err.Error()}, nil
	}
	return dialBack{}, nil
}

func (n *Node) checkPort(ctx context.Context, others []peer.ID) Diagnosis {
	self := n.ledger.Self()
	where := strings.Join(hostPorts(self.Addresses), ", ")
	switch {
	case !self.Holds():
		return Diagnosis{"port", Healthy, "a guest needs none", ""}
	case n.options.Transient:
		return Diagnosis{"port", Warning, "no node is serving, so nobody can fetch from this site", "run `ferry serve`, and then this again"}
	case n.presence.listener == nil:
		return Diagnosis{"port", Warning, "it only dials out, so sites that do the same reach it through a third", "set listen in ferry.toml, if a port can be opened"}
	case len(others) == 0:
		return Diagnosis{"port", Healthy, "it listens at " + where + ", which no other site is there to try", ""}
	}
	failures := make([]string, len(others))
	var asking sync.WaitGroup
	for i, id := range others {
		asking.Go(func() {
			if reply, err := p2p.Call[dialBack](ctx, n.host, p2p.Route{id}, dialBackProtocol, none{}); err != nil || reply.Failure != "" {
				failures[i] = fmt.Sprintf("%s: %.200s", n.ledger.Name(id), cmp.Or(reply.Failure, fmt.Sprint(err)))
			}
		})
	}
	asking.Wait()
	failures = slices.DeleteFunc(failures, func(failure string) bool { return failure == "" })
	if len(failures) > 0 {
		return Diagnosis{"port", Warning, fmt.Sprintf("it cannot be dialled at %s (%s)", where, strings.Join(failures, "; ")),
			"open that port in the firewall or, behind NAT, forward it and set announce in ferry.toml"}
	}
	return Diagnosis{"port", Healthy, n.namesOf(others) + " can dial it at " + where, ""}
}

func (n *Node) checkClock(ctx context.Context, others []peer.ID) Diagnosis {
	var skews []time.Duration
	for _, id := range others {
		if pong, err := n.Ping(ctx, id.String()); err == nil {
			skews = append(skews, pong.Skew)
		}
	}
	if len(skews) == 0 {
		return Diagnosis{"clock", Healthy, "there is no other to compare it with", ""}
	}
	slices.Sort(skews)
	d := Diagnosis{"clock", Healthy, "it is within " + units.Duration(max(skews[len(skews)/2].Abs().Round(time.Millisecond), time.Millisecond)) + " of the others'", ""}
	if skew := skews[len(skews)/2].Abs(); skew > time.Minute {
		d = Diagnosis{"clock", Warning, "it differs from the others' by " + units.Duration(skew.Round(time.Second)), "see which is wrong, and run `timedatectl set-ntp true` there"}
		if skew > trust.MaxSkew {
			d.Health = Failing
		}
	}
	return d
}

func (n *Node) checkDisk() Diagnosis {
	if !n.ledger.Self().Holds() {
		return Diagnosis{"disk", Healthy, "a guest has no storage root", ""}
	} else if err := n.root.Online(); err != nil {
		return Diagnosis{"disk", Failing, err.Error(), "mount it or, if its disk has been replaced, run `ferry doctor --new-root`"}
	}
	probeErr := n.rootHealth.probe()
	if diagnosis, failing := n.rootHealth.diagnose(probeErr); failing {
		return diagnosis
	}
	free, err := n.root.Free()
	switch err = cmp.Or(err, probeErr); {
	case free <= 0 && (err == nil || disk.IsFull(err)):
		return Diagnosis{"disk", Failing, n.root.Path + " is full", "free some space, or set a quota below its size with `ferry settings --quota`, so that unneeded copies are evicted"}
	case err != nil:
		return Diagnosis{"disk", Failing, fmt.Sprintf("%s cannot be written to: %v", n.root.Path, err), "give it to the user that ferry runs as and, under systemd, name it in ReadWritePaths"}
	case free < 1e9:
		return Diagnosis{"disk", Warning, n.root.Path + " has only " + units.Size(free) + " free", "free some space, or name another root in ferry.toml"}
	}
	d := Diagnosis{"disk", Healthy, n.root.Path + " can be written to, and has " + units.Size(free) + " free", ""}
	if shared := n.lodging(""); shared != nil {
		d.Finding += "; this node " + shared.Error()
	}
	return d
}

func checkFiles() Diagnosis {
	switch limit := machine.OpenFiles(); {
	case limit == 0:
		return Diagnosis{"files", Healthy, "this system sets no limit on open files", ""}
	case limit < enoughFiles:
		return Diagnosis{"files", Warning, fmt.Sprint("only ", limit, " can be open at once"), "raise the hard limit: LimitNOFILE=65536 under systemd, or `ulimit -Hn 65536`"}
	default:
		return Diagnosis{"files", Healthy, fmt.Sprint(limit, " can be open at once"), ""}
	}
}

func (n *Node) checkBuffers() Diagnosis {
	var window int64
	for _, name := range []string{"tcp_rmem", "tcp_wmem"} {
		data, err := n.home.ReadAny("/proc/sys/net/ipv4/" + name)
		sizes := strings.Fields(string(data))
		if err != nil || len(sizes) != 3 {
			return Diagnosis{"tcp", Healthy, "this system does not say how large its buffers are", ""}
		}
		most, _ := strconv.ParseInt(sizes[2], 10, 64)
		window = min(cmp.Or(window, most), most)
	}
	d := Diagnosis{"tcp", Healthy, fmt.Sprintf("buffers grow to %s, for about %s a lane over 100 ms", units.Size(window), units.Rate(float64(window)*0.7/0.1)), ""}
	if window < enoughWindow && n.ledger.Self().Holds() {
		d.Health, d.Remedy = Warning, "more lanes make up for that on a gigabit; for a faster long path, run `sysctl -w net.ipv4.tcp_rmem='4096 131072 67108864' net.ipv4.tcp_wmem='4096 65536 67108864'`"
	}
	return d
}
