package main

import (
	"context"
	"errors"
	"io"

	"github.com/spiffe/go-spiffe/v2/spiffegrpc/grpccredentials"
	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"github.com/spiffe/go-spiffe/v2/spiffetls/tlsconfig"
	"github.com/spiffe/go-spiffe/v2/svid/x509svid"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// The service peers.Echo has a method of each call type. Every message is a StringValue, and every reply is the
// caller's SPIFFE ID, a space and what the caller sent. ClientStream replies once, to the last message.
var echoMethods = map[string]grpc.StreamDesc{
	"Unary":        {},
	"ClientStream": {ClientStreams: true},
	"ServerStream": {ServerStreams: true},
	"Bidi":         {ClientStreams: true, ServerStreams: true},
}

// mutualTLS is one end's SVID and roots, and the one ID that it accepts of the other end.
type mutualTLS struct {
	SVID   keyPair
	Roots  rootsByDomain
	Expect string
}

func (m mutualTLS) credentials(isServer bool) (credentials.TransportCredentials, error) {
	svid, err := x509svid.Parse([]byte(m.SVID.Cert), []byte(m.SVID.Key))
	if err != nil {
		return nil, err
	}
	bundles, err := m.Roots.parse()
	if err != nil {
		return nil, err
	}
	authorizer := tlsconfig.AuthorizeID(spiffeid.RequireFromString(m.Expect))
	if isServer {
		return grpccredentials.MTLSServerCredentials(svid, bundles, authorizer), nil
	}
	return grpccredentials.MTLSClientCredentials(svid, bundles, authorizer), nil
}

func serveEcho(params mutualTLS) (at, error) {
	transport, err := params.credentials(true)
	if err != nil {
		return at{}, err
	}
	service := grpc.ServiceDesc{ServiceName: "peers.Echo"}
	for name, description := range echoMethods {
		description.StreamName = name
		description.Handler = func(_ any, stream grpc.ServerStream) error { return echo(description, stream) }
		service.Streams = append(service.Streams, description)
	}
	server := grpc.NewServer(grpc.Creds(transport))
	server.RegisterService(&service, nil)
	return listening{}.start(server, nil)
}

func echo(description grpc.StreamDesc, stream grpc.ServerStream) error {
	caller, _ := grpccredentials.PeerIDFromContext(stream.Context())
	var answer *wrapperspb.StringValue
	for {
		var message wrapperspb.StringValue
		if err := stream.RecvMsg(&message); errors.Is(err, io.EOF) {
			if description.ServerStreams {
				return nil
			}
			return stream.SendMsg(answer)
		} else if err != nil {
			return err
		}
		answer = wrapperspb.String(caller.String() + " " + message.Value)
		if description.ServerStreams {
			if err := stream.SendMsg(answer); err != nil {
				return err
			}
		}
	}
}

type callOutcome struct {
	Code    uint32   `json:"code"`
	Message string   `json:"message"`
	Replies []string `json:"replies"`
}

// callEcho speaks plaintext without TLS settings. A refusal is an outcome, not an error.
func callEcho(params struct {
	Address, Method string
	TLS             *mutualTLS
	Metadata        map[string]string
	Messages        []string
}) (outcome callOutcome, err error) {
	transport := insecure.NewCredentials()
	if params.TLS != nil {
		if transport, err = params.TLS.credentials(false); err != nil {
			return outcome, err
		}
	}
	connection, err := dialLoopback(params.Address, transport)
	if err != nil {
		return outcome, err
	}
	defer connection.Close()
	ctx, cancel := context.WithTimeout(metadata.NewOutgoingContext(context.Background(), metadata.New(params.Metadata)), patience)
	defer cancel()
	replies, err := exchange(ctx, connection, params.Method, params.Messages)
	return callOutcome{uint32(status.Code(err)), status.Convert(err).Message(), replies}, nil
}

func exchange(ctx context.Context, connection *grpc.ClientConn, method string, messages []string) ([]string, error) {
	replies := []string{}
	description := echoMethods[method]
	stream, err := connection.NewStream(ctx, &description, "/peers.Echo/"+method)
	if err != nil {
		return replies, err
	}
	for _, message := range messages {
		if stream.SendMsg(wrapperspb.String(message)) != nil {
			break // RecvMsg gives the reason.
		}
	}
	if err := stream.CloseSend(); err != nil {
		return replies, err
	}
	for {
		var reply wrapperspb.StringValue
		if err := stream.RecvMsg(&reply); errors.Is(err, io.EOF) {
			return replies, nil
		} else if err != nil {
			return replies, err
		}
		replies = append(replies, reply.Value)
	}
}
