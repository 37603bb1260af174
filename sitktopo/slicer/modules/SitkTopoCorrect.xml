<?xml version="1.0" encoding="utf-8"?>
<executable>
  <category>Registration.sitktopo</category>
  <title>sitktopo correct</title>
  <description>Find the nearest transform that does not fold as Slicer applies it.</description>
  <license>Apache-2.0</license>
  <parameters>
    <label>Settings</label>
    <description>Inputs, outputs and bounds.</description>
    <transform fileExtensions=".h5" type="nonlinear">
      <name>transform</name>
      <label>Transform</label>
      <description>The transform to correct.</description>
      <channel>input</channel>
      <index>0</index>
    </transform>
    <transform fileExtensions=".h5" type="nonlinear">
      <name>output</name>
      <label>Corrected transform</label>
      <description>The certified result.</description>
      <channel>output</channel>
      <index>1</index>
    </transform>
    <double>
      <name>minimum</name>
      <label>Minimum Jacobian</label>
      <description>J must stay above this.</description>
      <longflag>min_jacobian</longflag>
      <default>0.01</default>
    </double>
    <double>
      <name>maximum</name>
      <label>Maximum Jacobian</label>
      <description>J must stay below this. 0 means no limit.</description>
      <longflag>max_jacobian</longflag>
      <default>0</default>
    </double>
  </parameters>
  <parameters>
    <label>Report</label>
    <description>The certificate.</description>
    <string>
      <name>verdict</name>
      <label>Verdict</label>
      <description>Certified, violated or undecided.</description>
      <channel>output</channel>
    </string>
    <integer>
      <name>violating</name>
      <label>Violating cells</label>
      <description>Where J is out of bounds.</description>
      <channel>output</channel>
    </integer>
    <double>
      <name>least</name>
      <label>Least J</label>
      <description>Proved.</description>
      <channel>output</channel>
    </double>
    <double>
      <name>greatest</name>
      <label>Greatest J</label>
      <description>Proved.</description>
      <channel>output</channel>
    </double>
  </parameters>
</executable>
