// aedes on a loopback port. Its arguments are the port, and rules in JSON: see `Aedes` in Python.
import { createServer } from "node:net";
import { Aedes } from "aedes";

const { noRead = [], noWrite = [], mostFilters = Infinity } = JSON.parse(process.argv[3]);
const broker = await Aedes.createBroker({
  authorizeSubscribe: (_, wish, done) => done(null, noRead.includes(wish.topic) ? null : wish),
  authorizePublish: (_, { topic }, done) => done(noWrite.includes(topic) ? Error("denied") : null),
});
broker.on("subscribe", (filters, client) => filters.length > mostFilters && client.close());
createServer({ noDelay: true }, broker.handle).listen(Number(process.argv[2]), "127.0.0.1");
