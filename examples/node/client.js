// A client built from the .proto files alone. Start `twinpath lab --load 0`, then: npm install && node client.js

import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const protos = process.argv[2] ?? fileURLToPath(new URL("../../protos", import.meta.url));
// Without `defaults`, a field that is 0, such as the first wavelength, would be undefined.
const options = { includeDirs: [protos], enums: String, oneofs: true, defaults: true };
const definition = loadSync("twinpath/v1/controller.proto", options);
const { ControllerService } = grpc.loadPackageDefinition(definition).twinpath.v1;
const controller = new ControllerService(process.env.TWINPATH_CONTROLLER ?? "127.0.0.1:50051", grpc.credentials.createInsecure());
const call = (method, request) => promisify(controller[method]).call(controller, request);

const demand = { source: "Seattle", destination: "Houston", protection: "PROTECTION_SHARED" };
const { outcome, blockReason, connection } = await call("CreateConnection", { demand, requestId: crypto.randomUUID() });
console.log(outcome, connection ? `${connection.working.nodes.join(" > ")} on wavelength ${connection.working.wavelength}` : blockReason);

// A stream answers each operation, in order. A mistake in one does not end it.
const stream = controller.StreamOperations();
const mistake = { create: { demand: { ...demand, source: "Seatle" } } };
stream.end({ operations: [mistake, { release: { connectionId: connection?.id ?? "none", allowMissing: true } }] });
for await (const { results } of stream) {
  for (const result of results) console.log(result.kind, result.error?.message ?? result.release);
}
controller.close();
