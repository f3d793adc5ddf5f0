apiVersion: v2
name: cloudlet
description: A cooperative cache for the edge
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"
