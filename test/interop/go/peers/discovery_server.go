package main

import (
	"context"
	"encoding/json"
	"sync"

	core "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	discovery "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	secret "github.com/envoyproxy/go-control-plane/envoy/service/secret/v3"
	"github.com/envoyproxy/go-control-plane/pkg/cache/types"
	"github.com/envoyproxy/go-control-plane/pkg/cache/v3"
	"github.com/envoyproxy/go-control-plane/pkg/server/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/anypb"
)

// discoveryServer is ADS and SDS on go-control-plane's snapshot cache, with one snapshot for every node.
type discoveryServer struct {
	snapshots cache.SnapshotCache
	sync.Mutex
	requests []json.RawMessage
}

type everyNode struct{}

func (everyNode) ID(*core.Node) string { return "" }

// serveDiscovery demands the Token or a client certificate when it has a certificate itself, as istiod does.
func serveDiscovery(params struct {
	listening
	Token string
}) (at, error) {
	state := &discoveryServer{snapshots: cache.NewSnapshotCache(false, everyNode{}, nil)}
	handler := server.NewServer(context.Background(), state.snapshots, server.CallbackFuncs{
		StreamOpenFunc: func(ctx context.Context, _ int64, _ string) error {
			if params.Certificate == nil || hasClientCertificate(ctx) || header(ctx, "authorization") == "Bearer "+params.Token {
				return nil
			}
			return status.Error(codes.Unauthenticated, "unknown caller")
		},
		StreamRequestFunc: state.record,
	})
	grpcServer, err := params.newServer()
	if err != nil {
		return at{}, err
	}
	discovery.RegisterAggregatedDiscoveryServiceServer(grpcServer, handler)
	secret.RegisterSecretDiscoveryServiceServer(grpcServer, handler)
	return params.start(grpcServer, state)
}

func hasClientCertificate(ctx context.Context) bool {
	caller, _ := peer.FromContext(ctx)
	return len(caller.AuthInfo.(credentials.TLSInfo).State.VerifiedChains) > 0
}

func (d *discoveryServer) record(_ int64, request *discovery.DiscoveryRequest) error {
	if err := validate(request); err != nil {
		return status.Error(codes.InvalidArgument, err.Error())
	}
	text, err := protojson.Marshal(request)
	d.Lock()
	defer d.Unlock()
	d.requests = append(d.requests, text)
	return err
}

// publishResources takes proto-JSON with "@type". A type that is not listed is published empty.
func publishResources(params struct {
	at
	Version   string
	Resources []json.RawMessage
}) (any, error) {
	state, err := find[*discoveryServer](params.Address)
	if err != nil {
		return nil, err
	}
	var byType [types.UnknownType][]types.Resource
	for _, text := range params.Resources {
		var packed anypb.Any
		if err := protojson.Unmarshal(text, &packed); err != nil {
			return nil, err
		}
		resource, err := unpack(&packed)
		if err != nil {
			return nil, err
		}
		kind := cache.GetResponseType(packed.TypeUrl)
		byType[kind] = append(byType[kind], resource)
	}
	snapshot := &cache.Snapshot{}
	for kind, resources := range byType {
		snapshot.Resources[kind] = cache.NewResources(params.Version, resources)
	}
	return nil, state.snapshots.SetSnapshot(context.Background(), "", snapshot)
}

func discoveryRequests(place at) ([]json.RawMessage, error) {
	state, err := find[*discoveryServer](place.Address)
	if err != nil {
		return nil, err
	}
	state.Lock()
	defer state.Unlock()
	return append([]json.RawMessage{}, state.requests...), nil
}
