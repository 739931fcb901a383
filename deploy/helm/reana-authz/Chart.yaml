apiVersion: v2
name: reana-authz
description: External authorization for REANA, installed beside REANA's own chart
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.25.0-0"
