package main

import (
	"context"
	"slices"
	"sync"

	"github.com/spiffe/go-spiffe/v2/proto/spiffe/workload"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// workloadState is all that the agent knows of its one workload. Without SVIDs it refuses, as SPIRE does.
type workloadState struct {
	SVIDs []struct {
		keyPair
		Hint string
	}
	Roots rootsByDomain
	// JWTBundles holds a JWK Set for each trust domain, and Tokens a JWT-SVID for each audience.
	JWTBundles, Tokens map[string]string
}

type workloadAPI struct {
	workload.UnimplementedSpiffeWorkloadAPIServer
	sync.Mutex
	state   workloadState
	changed chan struct{}
}

func (w *workloadAPI) current(ctx context.Context) (workloadState, <-chan struct{}, error) {
	w.Lock()
	defer w.Unlock()
	switch {
	case header(ctx, "workload.spiffe.io") != "true":
		return w.state, nil, status.Error(codes.InvalidArgument, "the security header is missing")
	case len(w.state.SVIDs) == 0:
		return w.state, nil, status.Error(codes.PermissionDenied, "no identity issued")
	}
	return w.state, w.changed, nil
}

func follow[Response any](w *workloadAPI, stream grpc.ServerStreamingServer[Response], build func(workloadState) (*Response, error)) error {
	for {
		state, changed, err := w.current(stream.Context())
		if err != nil {
			return err
		}
		response, err := build(state)
		if err != nil {
			return err
		}
		if err := stream.Send(response); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-stream.Context().Done():
			return nil
		}
	}
}

func (w *workloadAPI) FetchX509SVID(_ *workload.X509SVIDRequest, stream grpc.ServerStreamingServer[workload.X509SVIDResponse]) error {
	return follow(w, stream, func(state workloadState) (*workload.X509SVIDResponse, error) {
		response := &workload.X509SVIDResponse{FederatedBundles: map[string][]byte{}}
		for domain, roots := range state.Roots {
			response.FederatedBundles["spiffe://"+domain] = slices.Concat(fromPEM(roots)...)
		}
		for _, entry := range state.SVIDs {
			svid, err := x509svid.Parse([]byte(entry.Cert), []byte(entry.Key))
			if err != nil {
				return nil, err
			}
			chain, key, err := svid.MarshalRaw()
			if err != nil {
				return nil, err
			}
			domain := svid.ID.TrustDomain()
			delete(response.FederatedBundles, domain.IDString())
			response.Svids = append(response.Svids, &workload.X509SVID{
				SpiffeId:    svid.ID.String(),
				X509Svid:    chain,
				X509SvidKey: key,
				Bundle:      slices.Concat(fromPEM(state.Roots[domain.Name()])...),
				Hint:        entry.Hint,
			})
		}
		return response, nil
	})
}

func (w *workloadAPI) FetchJWTBundles(_ *workload.JWTBundlesRequest, stream grpc.ServerStreamingServer[workload.JWTBundlesResponse]) error {
	return follow(w, stream, func(state workloadState) (*workload.JWTBundlesResponse, error) {
		response := &workload.JWTBundlesResponse{Bundles: map[string][]byte{}}
		for domain, keys := range state.JWTBundles {
			response.Bundles["spiffe://"+domain] = []byte(keys)
		}
		return response, nil
	})
}

func (w *workloadAPI) FetchJWTSVID(ctx context.Context, request *workload.JWTSVIDRequest) (*workload.JWTSVIDResponse, error) {
	state, _, err := w.current(ctx)
	if err != nil {
		return nil, err
	}
	if len(request.Audience) != 1 || state.Tokens[request.Audience[0]] == "" {
		return nil, status.Errorf(codes.InvalidArgument, "no token for %q", request.Audience)
	}
	first, err := x509svid.Parse([]byte(state.SVIDs[0].Cert), []byte(state.SVIDs[0].Key))
	if err != nil {
		return nil, err
	}
	svid := &workload.JWTSVID{SpiffeId: first.ID.String(), Svid: state.Tokens[request.Audience[0]]}
	return &workload.JWTSVIDResponse{Svids: []*workload.JWTSVID{svid}}, nil
}

func serveWorkloadAPI(params struct {
	at
	workloadState
}) (at, error) {
	server := grpc.NewServer()
	api := &workloadAPI{state: params.workloadState, changed: make(chan struct{})}
	workload.RegisterSpiffeWorkloadAPIServer(server, api)
	return listening{Address: params.Address}.start(server, api)
}

func publishWorkload(params struct {
	at
	workloadState
}) (any, error) {
	api, err := find[*workloadAPI](params.Address)
	if err != nil {
		return nil, err
	}
	api.Lock()
	defer api.Unlock()
	close(api.changed)
	api.state, api.changed = params.workloadState, make(chan struct{})
	return nil, nil
}
