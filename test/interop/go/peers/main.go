// Command go-peers puts upstream's Go libraries at the disposal of the Node tests.
//
// It reads one JSON request a line and answers each with one JSON line. Every server that it starts listens on
// loopback or a Unix socket, and ends with the process, which ends with its input.
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
)

type method func(params json.RawMessage) (any, error)

var methods = map[string]method{
	"certificates.issue":  typed(issueCertificate),
	"citadel.configure":   typed(configureCitadel),
	"citadel.requests":    typed(citadelRequests),
	"citadel.serve":       typed(serveCitadel),
	"citadel.sign":        typed(requestCertificate),
	"discovery.next":      typed(nextResponse),
	"discovery.publish":   typed(publishResources),
	"discovery.requests":  typed(discoveryRequests),
	"discovery.serve":     typed(serveDiscovery),
	"discovery.subscribe": typed(subscribe),
	"echo.call":           typed(callEcho),
	"echo.serve":          typed(serveEcho),
	"federation.fetch":    typed(fetchBundle),
	"federation.serve":    typed(serveBundle),
	"protos.describe":     typed(describe),
	"server.stop":         typed(stopServer),
	"spiffe.parseBundle":  typed(parseBundle),
	"spiffe.parseId":      typed(parseID),
	"spiffe.validateJwt":  typed(validateJWT),
	"spiffe.verifyChain":  typed(verifyChain),
	"workloadApi.publish": typed(publishWorkload),
	"workloadApi.serve":   typed(serveWorkloadAPI),
}

// typed refuses unknown parameters, so that a misspelt one cannot quietly weaken a test.
func typed[Params, Result any](run func(Params) (Result, error)) method {
	return func(raw json.RawMessage) (any, error) {
		var params Params
		decoder := json.NewDecoder(bytes.NewReader(raw))
		decoder.DisallowUnknownFields()
		if err := decoder.Decode(&params); err != nil {
			log.Fatalf("bad parameters: %v", err)
		}
		return run(params)
	}
}

type request struct {
	ID     int
	Method string
	Params json.RawMessage
}

type reply struct {
	ID     int    `json:"id"`
	Result any    `json:"result"`
	Error  string `json:"error,omitempty"`
}

func main() {
	input, output := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var writing sync.Mutex
	for {
		var next request
		if err := input.Decode(&next); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		run, known := methods[next.Method]
		if !known {
			log.Fatalf("no method %q", next.Method)
		}
		go func() {
			result, err := run(next.Params)
			answer := reply{ID: next.ID, Result: result}
			if err != nil {
				answer = reply{ID: next.ID, Error: err.Error()}
			}
			writing.Lock()
			defer writing.Unlock()
			if err := output.Encode(answer); err != nil {
				log.Fatal(err)
			}
		}()
	}
}

// running holds servers by their address and subscriptions by their name.
var running sync.Map

func find[Kind any](key string) (Kind, error) {
	value, _ := running.Load(key)
	found, ok := value.(Kind)
	if !ok {
		return found, fmt.Errorf("no %T at %q", found, key)
	}
	return found, nil
}
