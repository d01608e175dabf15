package main

import (
	"fmt"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protopath"
	"google.golang.org/protobuf/reflect/protorange"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/anypb"
)

func unpack(packed *anypb.Any) (proto.Message, error) {
	message, err := packed.UnmarshalNew()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", packed.TypeUrl, err)
	}
	return message, validate(message)
}

// validate applies Envoy's declared constraints at every depth, inside Any too, and refuses unknown fields.
func validate(message proto.Message) error {
	return protorange.Range(message.ProtoReflect(), func(values protopath.Values) error {
		last := values.Index(-1)
		if last.Step.Kind() == protopath.UnknownAccessStep {
			return fmt.Errorf("%s: unknown fields", values.Path)
		}
		inner, isMessage := last.Value.Interface().(protoreflect.Message)
		if !isMessage {
			return nil
		}
		switch typed := inner.Interface().(type) {
		case *anypb.Any:
			_, err := typed.UnmarshalNew()
			return err
		case interface{ ValidateAll() error }:
			return typed.ValidateAll()
		}
		return nil
	})
}

// describe gives the members of a message, enum or service by name, each as one line of text.
func describe(params struct{ Name string }) (map[string]string, error) {
	descriptor, err := protoregistry.GlobalFiles.FindDescriptorByName(protoreflect.FullName(params.Name))
	members := map[string]string{}
	switch typed := descriptor.(type) {
	case protoreflect.MessageDescriptor:
		for i := range typed.Fields().Len() {
			field := typed.Fields().Get(i)
			members[string(field.Name())] = fmt.Sprintf("%s = %d", fieldType(field), field.Number())
		}
	case protoreflect.EnumDescriptor:
		for i := range typed.Values().Len() {
			value := typed.Values().Get(i)
			members[string(value.Name())] = fmt.Sprint(value.Number())
		}
	case protoreflect.ServiceDescriptor:
		streams := map[bool]string{true: "stream "}
		for i := range typed.Methods().Len() {
			rpc := typed.Methods().Get(i)
			members[string(rpc.Name())] = fmt.Sprintf("%s%s to %s%s",
				streams[rpc.IsStreamingClient()], rpc.Input().FullName(), streams[rpc.IsStreamingServer()], rpc.Output().FullName())
		}
	}
	return members, err
}

func fieldType(field protoreflect.FieldDescriptor) string {
	if field.IsMap() {
		return fmt.Sprintf("map<%s, %s>", fieldType(field.MapKey()), fieldType(field.MapValue()))
	}
	name := field.Kind().String()
	if field.Message() != nil {
		name = "message " + string(field.Message().FullName())
	} else if field.Enum() != nil {
		name = "enum " + string(field.Enum().FullName())
	}
	if field.IsList() {
		return "repeated " + name
	}
	return name
}
