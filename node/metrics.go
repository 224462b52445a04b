package node

import (
	"github.com/ferrymesh/ferry/internal/build"
	"github.com/ferrymesh/ferry/node/internal/health"
	"github.com/ferrymesh/ferry/node/internal/metrics"
)

// byLabel has one metric's values, by the value of its label.
type byLabel = map[string]float64

// readings returns the present values of the node's metrics.
func (n *Node) readings() []metrics.Reading {
	status := n.Status()
	quotas := n.quota.Settings().Quota
	sent, received := n.bytesBySite()

	alarms := byLabel{}
	for _, kind := range health.Kinds {
		alarms[string(kind)] = 0
	}
	for _, alarm := range status.Alarms {
		alarms[string(alarm.Kind)]++
	}
	atRisk := byLabel{"0": float64(status.AtRisk.NoCopy), "1": float64(status.AtRisk.OneCopy)}

	all := []metrics.Reading{
		gauges("build_info", "Which ferry this is.", "version", byLabel{build.Version(): 1}),
		counters("sent_bytes_total", "Bytes of files sent to a member.", "site", sent),
		counters("received_bytes_total", "Bytes of files received from a member.", "site", received),
		gauges("used_bytes", "Bytes in the storage root, with those reserved.", "group", asFloats(status.Used)),
		gauges("group_quota_bytes", "A group's quota.", "group", asFloats(quotas.Groups)),
		gauges("alarms", "Alarms that have not ended.", "kind", alarms),
		gauges("datasets_at_risk", "Datasets of this site with no copy in reach, or one.", "copies", atRisk),
		gauges("work", "Open jobs, and datasets that rules and subscriptions still want.", "state",
			asFloats(n.scheduler.CountByState())),
		gauge("members", "Present members of the mesh.", int64(status.Members)),
		gauge("peers", "Members that are connected.", int64(status.Peers)),
		gauge("records", "Records in the log.", int64(n.ledger.Log.Len())),
		gauge("quota_bytes", "The site's quota, or zero.", quotas.Site),
		gauge("membership_end_seconds", "When the certificate expires, in Unix time, or zero.",
			n.ledger.Self().Expires),
	}
	if free, err := n.root.Free(); err == nil && status.Root != "" {
		all = append(all, gauge("free_bytes", "Room for datasets on the storage root's disk.", free))
	}
	return all
}

// bytesBySite returns the bytes of files that have crossed the link to each other site. All guests share one label,
// because there can be thousands of them.
func (n *Node) bytesBySite() (sent, received byLabel) {
	sent, received = byLabel{}, byLabel{}
	for _, member := range n.ledger.Members() {
		if member.Subject == n.host.ID() {
			continue
		}
		label := member.Name
		if !member.IsSite() {
			label = "(guests)"
		}
		l := n.links.Link(member.Subject)
		sent[label] += float64(l.Out.Load().Moved)
		received[label] += float64(l.In.Load().Moved)
	}
	return sent, received
}

func gauge(name, help string, value int64) metrics.Reading {
	return metrics.Reading{Name: name, Help: help, Values: byLabel{"": float64(value)}}
}

func gauges(name, help, label string, values byLabel) metrics.Reading {
	return metrics.Reading{Name: name, Help: help, Label: label, Values: values}
}

func counters(name, help, label string, values byLabel) metrics.Reading {
	return metrics.Reading{Name: name, Help: help, Label: label, Values: values, Counter: true}
}

func asFloats[Label ~string, Count int | int64](counts map[Label]Count) byLabel {
	values := byLabel{}
	for label, count := range counts {
		values[string(label)] = float64(count)
	}
	return values
}
