// Package metrics serves a site's metrics to Prometheus.
//
// The node gives a [Meter] a function that returns the current [Reading] of each metric, and the meter calls that
// function at each scrape. No label holds a dataset, a path or a guest, so the number of series does not grow with the
// amount of data.
package metrics

import (
	"maps"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const (
	// maxValues is the most values of one label that get a series of their own.
	maxValues = 256
	// otherValues is the label value under which the remaining values are summed. No site or group can have this name.
	otherValues = "(others)"
)

// A Reading is the current state of one metric.
type Reading struct {
	// Name is the metric's name without the prefix "ferry_". Label is the name of its one label, or is empty.
	Name, Help, Label string
	// Counter is set if the metric is a counter, and not a gauge.
	Counter bool
	// Values has a number for each value of the label. A metric without a label has a single number, under "".
	Values map[string]float64
}

// A Meter is a Prometheus collector for one site. It also counts the requests on the site's HTTP port.
type Meter struct {
	read     func() []Reading
	requests *prometheus.CounterVec
	sent     *prometheus.SummaryVec
}

// New returns a Meter that calls read at each scrape.
func New(read func() []Reading) *Meter {
	requests := prometheus.CounterOpts{Name: "ferry_http_requests_total", Help: "Requests on the HTTP port."}
	sent := prometheus.SummaryOpts{Name: "ferry_http_response_bytes", Help: "Bytes of responses on the HTTP port."}
	return &Meter{
		read:     read,
		requests: prometheus.NewCounterVec(requests, []string{"code"}),
		sent:     prometheus.NewSummaryVec(sent, nil),
	}
}

// Count wraps a handler, so that its requests and the sizes of its responses are counted.
func (m *Meter) Count(next http.Handler) http.Handler {
	return promhttp.InstrumentHandlerCounter(m.requests, promhttp.InstrumentHandlerResponseSize(m.sent, next))
}

// Handler serves the site's metrics, together with the standard metrics of the Go runtime and of the process.
func (m *Meter) Handler() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(m, m.requests, m.sent)
	registry.MustRegister(collectors.NewGoCollector())
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// Describe implements [prometheus.Collector]. It describes nothing, because the set of metrics depends on the site.
// Prometheus then treats the meter as an unchecked collector.
func (*Meter) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (m *Meter) Collect(to chan<- prometheus.Metric) {
	for _, r := range m.read() {
		kind := prometheus.GaugeValue
		if r.Counter {
			kind = prometheus.CounterValue
		}
		var labels []string
		if r.Label != "" {
			labels = []string{r.Label}
		}

		desc := prometheus.NewDesc("ferry_"+r.Name, r.Help, labels, nil)
		for key, value := range limitValues(r.Values) {
			if r.Label == "" {
				to <- prometheus.MustNewConstMetric(desc, kind, value)
			} else {
				to <- prometheus.MustNewConstMetric(desc, kind, value, key)
			}
		}
	}
}

// limitValues keeps the first maxValues keys in sorted order, and sums the other keys' values under otherValues.
func limitValues(values map[string]float64) map[string]float64 {
	kept := map[string]float64{}
	for i, key := range slices.Sorted(maps.Keys(values)) {
		if i < maxValues {
			kept[key] += values[key]
		} else {
			kept[otherValues] += values[key]
		}
	}
	return kept
}
