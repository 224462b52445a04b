package node

import (
	"github.com/ferrymesh/ferry/internal/build"
	"github.com/ferrymesh/ferry/node/internal/metrics"
)

type values = map[string]float64

func (n *Node) readings() []metrics.Reading {
	status, quota := n.Status(), n.quota.Settings().Quota
	sent, received, used, quotas := values{}, values{}, values{}, values{}
	for _, m := range n.ledger.Members() {
		label := m.Name
		if !m.Holds() {
			label = "(guests)"
		}
		if l := n.links.Link(m.Subject); m.Subject != n.host.ID() {
			sent[label] += float64(l.Out.Load().Moved)
			received[label] += float64(l.In.Load().Moved)
		}
	}
	for group, bytes := range status.Used {
		used[group] = float64(bytes)
	}
	for group, bytes := range quota.Groups {
		quotas[group] = float64(bytes)
	}
	alarms := values{}
	for _, kind := range alarmKinds {
		alarms[string(kind)] = 0
	}
	for _, alarm := range status.Alarms {
		alarms[string(alarm.Kind)]++
	}
	atRisk := values{"0": float64(status.AtRisk.NoCopy), "1": float64(status.AtRisk.OneCopy)}
	gauge := func(name, help string, value int64) metrics.Reading {
		return metrics.Reading{Name: name, Help: help, Values: values{"": float64(value)}}
	}
	all := []metrics.Reading{
		{Name: "build_info", Help: "Which ferry this is.", Label: "version", Values: values{build.Version(): 1}},
		{Name: "sent_bytes_total", Help: "Bytes of files sent to a member.", Label: "site", Counter: true, Values: sent},
		{Name: "received_bytes_total", Help: "Bytes of files received from a member.", Label: "site", Counter: true, Values: received},
		{Name: "used_bytes", Help: "Bytes in the storage root, with those reserved.", Label: "group", Values: used},
		{Name: "group_quota_bytes", Help: "A group's quota.", Label: "group", Values: quotas},
		{Name: "alarms", Help: "Alarms that stand.", Label: "kind", Values: alarms},
		{Name: "datasets_at_risk", Help: "Datasets of this site with no copy in reach, or one.", Label: "copies", Values: atRisk},
		{Name: "work", Help: "Open jobs, and datasets that rules and subscriptions still want.", Label: "state", Values: n.reconciler.census()},
		gauge("members", "Present members of the mesh.", int64(status.Members)),
		gauge("peers", "Members that are connected.", int64(status.Peers)),
		gauge("records", "Records in the log.", int64(n.ledger.Log.Len())),
		gauge("quota_bytes", "The site's quota, or zero.", quota.Site),
		gauge("membership_end_seconds", "When the certificate expires, in Unix time, or zero.", n.ledger.Self().Expires),
	}
	if free, err := n.root.Free(); err == nil && status.Root != "" {
		all = append(all, gauge("free_bytes", "Room for datasets on the storage root's disk.", free))
	}
	return all
}

// census counts the tasks by state.
func (r *reconciler) census() values {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := values{string(JobQueued): 0, string(JobActive): 0, string(JobWaiting): 0, string(JobStuck): 0}
	for _, tasks := range r.tasks {
		for _, t := range tasks {
			counts[string(r.state(t))]++
		}
	}
	return counts
}
