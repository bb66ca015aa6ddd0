"""Uses the user service as a Python team would, with only what reflection tells. Prints what it saw."""
import json
import sys

import grpc
from google.protobuf import descriptor_pool, empty_pb2, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.unknown_fields import UnknownFieldSet

SERVICE = "user.v1.UserService"
address, username = sys.argv[1:]
channel = grpc.insecure_channel(address, compression=grpc.Compression.Gzip)


def fields(message, number):
    return [f.data for f in UnknownFieldSet(empty_pb2.Empty.FromString(message)) if f.field_number == number]


# Debian has no stubs for reflection. Field 4 is the symbol in a request, and the files in a reply.
reflect = channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
[reply] = reflect(iter([b"\x22" + bytes([len(SERVICE)]) + SERVICE.encode()]))
files = {f.name: f for f in map(FileDescriptorProto.FromString, fields(fields(reply, 4)[0], 1))}
pool = descriptor_pool.DescriptorPool()


def load(name):
    file = files.pop(name, None)
    if file is not None:
        for imported in file.dependency:
            load(imported)
        pool.Add(file)


load(next(iter(files)))
class_of = message_factory.MessageFactory(pool).GetPrototype


def start(kind, name, **values):
    method = pool.FindServiceByName(SERVICE).methods_by_name[name]
    stub = kind(f"/{SERVICE}/{name}", lambda m: m.SerializeToString(), class_of(method.output_type).FromString)
    metadata = [("accept-language", "de"), ("x-request-id", "py-request")]
    return getattr(stub, "future", stub)(class_of(method.input_type)(**values), timeout=60, metadata=metadata)


feed = start(channel.unary_stream, "WatchUsers")
next(feed)
email = f"{username}@a.example"
user = start(channel.unary_unary, "CreateUser", username=username, email=email, full_name="Zoë").result().user
event = next(event for event in feed if event.user_id)
feed.cancel()
found = start(channel.unary_unary, "GetUser", id=user.id)
missing = start(channel.unary_unary, "GetUser", id="none")

print(json.dumps({
    "fetched": [found.result().user.full_name, dict(found.initial_metadata())["x-request-id"]],
    "event_is_for_user": event.user_id == user.id,
    "missing": [
        missing.code().name,
        missing.details(),
        b"USER_NOT_FOUND" in dict(missing.trailing_metadata())["grpc-status-details-bin"],
    ],
    "unknown": channel.unary_unary(f"/{SERVICE}/None").future(b"").code().name,
    "cancelled": feed.code().name,
}))
