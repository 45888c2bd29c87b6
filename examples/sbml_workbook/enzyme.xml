<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="enzyme" name="An unstable enzyme turns a substrate into a product">
    <listOfFunctionDefinitions>
      <functionDefinition id="saturation">
        <math xmlns="http://www.w3.org/1998/Math/MathML">
          <lambda>
            <bvar><ci>level</ci></bvar>
            <bvar><ci>half</ci></bvar>
            <apply><divide/><ci>level</ci><apply><plus/><ci>half</ci><ci>level</ci></apply></apply>
          </lambda>
        </math>
      </functionDefinition>
    </listOfFunctionDefinitions>
    <listOfCompartments>
      <compartment id="well" spatialDimensions="3" size="0.0002" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="substrate" compartment="well" initialConcentration="100"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="product" compartment="well" initialConcentration="0"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
      <species id="active" compartment="well" initialAmount="0.01"
               hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="kcat" value="0.1" constant="true"/>
      <parameter id="Km" value="30" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="conversion" reversible="false">
        <listOfReactants>
          <speciesReference species="substrate" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="product" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <listOfModifiers>
          <modifierSpeciesReference species="active"/>
        </listOfModifiers>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply>
              <times/><ci>well</ci><ci>kcat</ci><ci>active</ci>
              <apply><ci>saturation</ci><ci>substrate</ci><ci>Km</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="inactivation" reversible="false">
        <listOfReactants>
          <speciesReference species="active" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>well</ci><ci>k</ci><ci>active</ci></apply>
          </math>
          <listOfLocalParameters>
            <localParameter id="k" value="0.01"/>
          </listOfLocalParameters>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
