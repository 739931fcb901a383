# Only for a CUSTOM AuthorizationPolicy of your own, with which Istio asks reana-authz
# itself. Neither the chart nor istio.yaml needs it. Such a policy must have `rules: [{}]`
# and exist before the route, as a request that it does not match is not checked.
#
# Add the provider to the `meshConfig` that you install Istio with. Do not give this file
# alone to `istioctl install`: that replaces the mesh's installation with the default one.
# Never run on a cluster.
apiVersion: install.istio.io/v1alpha1
kind: IstioOperator
spec:
  meshConfig:
    # This holds for every service of the mesh.
    pathNormalization: { normalization: MERGE_SLASHES }
    extensionProviders:
      - name: reana-authz
        envoyExtAuthzGrpc:
          service: reana-authz.reana.svc.cluster.local
          port: 9001
          # The defaults are 600 s and 403. `decision.timeout` is 2 s.
          timeout: 3s
          statusOnError: "503"
          failOpen: false
