package jobstore

import (
	"encoding/hex"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/ferrymesh/ferry/catalog"
	"github.com/ferrymesh/ferry/internal/errkind"
	"github.com/ferrymesh/ferry/transfer"
)

// IDLen is the number of bytes in a job's ID. The ID is written in hexadecimal.
const IDLen = 6

// CheckID returns a not-found error if a text does not have the form of a job's ID.
func CheckID(id string) error {
	if raw, err := hex.DecodeString(id); err != nil || len(raw) != IDLen {
		return notFound(id)
	}
	return nil
}

func notFound(id string) error {
	return errkind.NotFound("there is no job %.80q; `ferry job ls` lists them", id)
}

// A State is the stored state of a job.
type State string

// The states of a job. Done, Failed and Cancelled end the job.
const (
	// Wanted means that the scheduler should work on the job. The job may be queued, running or waiting to retry.
	Wanted    State = ""
	Suspended State = "suspended"
	Done      State = "done"
	Failed    State = "failed"
	Cancelled State = "cancelled"
)

// Ended reports whether the state is Done, Failed or Cancelled.
func (s State) Ended() bool { return s != Wanted && s != Suspended }

// A Job is a request to copy files of a dataset to this site, together with the result of its latest attempt.
type Job struct {
	ID       string       `cbor:"1,keyasint"`
	Dataset  catalog.Name `cbor:"2,keyasint"`
	Priority int          `cbor:"3,keyasint,omitempty"`
	// Created is when the job was submitted, in Unix milliseconds.
	Created int64 `cbor:"4,keyasint"`
	State   State `cbor:"5,keyasint,omitempty"`
	// Closed is when the job ended, in Unix milliseconds. It is zero for an unfinished job.
	Closed int64 `cbor:"6,keyasint,omitempty"`
	// By is the member that submitted the job, and Group the group that its transfers count for.
	By    peer.ID `cbor:"10,keyasint,omitempty"`
	Group string  `cbor:"11,keyasint,omitempty"`
	// Include and Exclude choose files by globs, and Where by a query on their attributes.
	Include []string `cbor:"12,keyasint,omitempty"`
	Exclude []string `cbor:"13,keyasint,omitempty"`
	Where   string   `cbor:"24,keyasint,omitempty"`
	// Listed is the length of the job's list of paths, or zero if the job has no list. See [Store.Selection].
	Listed  int     `cbor:"14,keyasint,omitempty"`
	Retries Retries `cbor:"15,keyasint"`

	// The remaining fields are the result of the latest attempt.

	// Files and Bytes count the chosen files that the site has.
	Files int64 `cbor:"7,keyasint,omitempty"`
	Bytes int64 `cbor:"8,keyasint,omitempty"`
	// Fetched counts the bytes that were transferred, in all attempts together.
	Fetched int64 `cbor:"9,keyasint,omitempty"`
	// Total and TotalBytes count all the chosen files.
	Total      int64 `cbor:"16,keyasint,omitempty"`
	TotalBytes int64 `cbor:"17,keyasint,omitempty"`
	// Failed counts the files that could not be copied. [Store.Failures] gives the reasons.
	Failed int64 `cbor:"18,keyasint,omitempty"`
	// Attempts counts the attempts in a row that did not complete the job.
	Attempts int `cbor:"19,keyasint,omitempty"`
	// Stage is how far the attempt got.
	Stage transfer.Stage `cbor:"20,keyasint,omitempty"`
	// Fault classifies the attempt's error, and Trouble is the error's text.
	Fault   transfer.Fault `cbor:"21,keyasint,omitempty"`
	Trouble string         `cbor:"22,keyasint,omitempty"`
	// Quotes are the routes that the attempt was offered.
	Quotes []transfer.Quote `cbor:"23,keyasint,omitempty"`
}
