// The certified oidc-provider on loopback, issuing access tokens for REANA.
// Usage: node server.js PORT. Its login form takes any name and password.
import { generateKeyPairSync, randomBytes } from "node:crypto";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

// The packages are installed in the working directory, not beside this file.
const installed = createRequire(`${process.cwd()}/`).resolve("oidc-provider");
const { default: Provider } = await import(pathToFileURL(installed).href);

const port = Number(process.argv[2]);

// A resource is named urn:AUDIENCE:ALGORITHM; the algorithm "opaque" gives no JWT.
const DEFAULT_RESOURCE = "urn:reana:RS256";

function profile(accountId) {
  return { email: `${accountId}@example.org`, email_verified: true };
}

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: [
    {
      client_id: "reana-cli",
      application_type: "native",
      token_endpoint_auth_method: "none",
      redirect_uris: ["http://127.0.0.1/callback"],
      grant_types: ["authorization_code", "refresh_token"],
    },
    {
      client_id: "robot",
      client_secret: "robot-secret",
      redirect_uris: [],
      response_types: [],
      grant_types: ["client_credentials"],
    },
    {
      client_id: "base64-robot",
      client_secret: "c2Vj+cmV0/Ng==",
      redirect_uris: [],
      response_types: [],
      grant_types: ["client_credentials"],
    },
    {
      client_id: "reana-authz",
      client_secret: "introspection-secret",
      redirect_uris: [],
      response_types: [],
      grant_types: [],
    },
  ],
  claims: { email: ["email", "email_verified"] },
  cookies: { keys: [randomBytes(32).toString("hex")] },
  jwks: {
    keys: [
      generateKeyPairSync("rsa", { modulusLength: 2048 }),
      generateKeyPairSync("ec", { namedCurve: "P-256" }),
      generateKeyPairSync("ed25519"),
    ].map(({ privateKey }) => privateKey.export({ format: "jwk" })),
  },
  findAccount: (_context, accountId) => ({
    accountId,
    claims: () => ({ sub: accountId, ...profile(accountId) }),
  }),
  extraTokenClaims: (_context, { accountId }) =>
    accountId ? profile(accountId) : undefined,
  features: {
    clientCredentials: { enabled: true },
    introspection: { enabled: true },
    revocation: { enabled: true },
    resourceIndicators: {
      defaultResource: () => DEFAULT_RESOURCE,
      useGrantedResource: () => true,
      getResourceServerInfo: (_context, resource) => {
        const [, audience, alg] = resource.split(":");
        return {
          audience,
          scope: "workflows",
          ...(alg === "opaque"
            ? { accessTokenFormat: "opaque" }
            : { accessTokenFormat: "jwt", jwt: { sign: { alg } } }),
        };
      },
    },
  },
});

provider.listen(port, "127.0.0.1");
