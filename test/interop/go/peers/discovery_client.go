package main

import (
	"encoding/json"
	"fmt"
	"sync/atomic"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	sotw "github.com/envoyproxy/go-control-plane/pkg/client/sotw/v3"
	"google.golang.org/protobuf/encoding/protojson"
)

var subscriptions atomic.Int64

// subscribe opens go-control-plane's own ADS client on every resource of one type, and names the subscription.
func subscribe(params struct {
	dialling
	NodeID, TypeURL string
}) (string, error) {
	connection, ctx, err := params.dial()
	if err != nil {
		return "", err
	}
	client := sotw.NewADSClient(ctx, &core.Node{Id: params.NodeID}, params.TypeURL)
	name := fmt.Sprint("subscription ", subscriptions.Add(1))
	running.Store(name, client)
	return name, client.InitConnect(connection)
}

// nextResponse waits for a response, validates it, and ACKs it, or else NACKs it with the given message.
func nextResponse(params struct{ Subscription, Nack string }) ([]json.RawMessage, error) {
	client, err := find[sotw.ADSClient](params.Subscription)
	if err != nil {
		return nil, err
	}
	response, err := client.Fetch()
	if err != nil {
		return nil, err
	}
	resources := []json.RawMessage{}
	for _, packed := range response.Resources {
		if _, err := unpack(packed); err != nil {
			return nil, err
		}
		text, err := protojson.Marshal(packed)
		if err != nil {
			return nil, err
		}
		resources = append(resources, text)
	}
	if params.Nack != "" {
		return resources, client.Nack(params.Nack)
	}
	return resources, client.Ack()
}
